"""Files that are written from the declarations: python -m casapurify.interface.derived, in the repository."""

import json
from pathlib import Path

from casapurify.interface import tclean
from casapurify.interface.declaration import REQUIRED, Declaration, Parameter
from casapurify.interface.tasks import DECLARATIONS

_NOTICE = "Written by `make derived` from the parameters' declarations; edit those."


def stimela_cabs() -> str:
    """Stimela 2 cabs, in YAML. Its flow style is JSON, which spares a dependency."""
    lines = [f"# {_NOTICE}", "cabs:"]
    for name, declaration in DECLARATIONS.items():
        lines += [
            f"  {name}:", f"    info: {json.dumps(declaration.summary)}", f"    command: casapurify.{name}",
            "    flavour: {kind: python}", "    inputs:",
            *(f"      {parameter.name}: {json.dumps(_schema(parameter))}" for parameter in declaration.parameters),
        ]  # fmt: skip
    return "\n".join(lines) + "\n"


def _schema(parameter: Parameter) -> dict[str, object]:
    # No defaults: a parameter that is left out takes the task's own.
    return {
        "dtype": parameter.dtype,
        "required": parameter.default is REQUIRED,
        "info": parameter.description.replace("`", ""),
    }


def reference_page() -> str:
    purify, polsara, *others = DECLARATIONS.values()
    shared = [parameter for parameter in purify.parameters if parameter in polsara.parameters]
    sections = [f"<!-- {_NOTICE} -->\n\n# Parameters\n\n## tpurify and tpolsara\n\n{_table(shared)}"]
    for declaration in (purify, polsara, *others):
        sections.append(_section(declaration, [own for own in declaration.parameters if own not in shared]))
    return "\n\n".join([*sections, _tclean_section()]) + "\n"


def _tclean_section() -> str:
    idle = [
        f"| {', '.join(f'`{name}`' for name in names.split())} | {instead} |"
        for instead, names in tclean.WITHOUT_MEANING.items()
    ]
    refused = [f"| `{name}` | {way_out} |" for name, (_, way_out) in tclean.REFUSED.items()]
    return "\n".join([
        "## The rest of tclean's", "", "| Taken, and listed in the summary's `ignored` | Instead |", "| --- | --- |",
        *idle,
        "", "| Refused, unless at tclean's default | Why, and the way out |", "| --- | --- |", *refused,
    ])  # fmt: skip


def _section(declaration: Declaration, parameters: list[Parameter]) -> str:
    returns = declaration.returns.replace("<", r"\<")
    return f"## {declaration.name}\n\n{declaration.summary}\n\n{_table(parameters)}\n\nReturns: {returns}"


def _table(parameters: list[Parameter]) -> str:
    rows = [
        (
            f"`{own.name}`",
            "required" if own.default is REQUIRED else f"`{own.default!r}`",
            own.description.replace("|", r"\|"),
        )
        for own in parameters
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in [("Parameter", "Default", "Meaning"), ("---",) * 3, *rows])


FILES = {"tasks/stimela_cabs.yml": stimela_cabs, "docs/parameters.md": reference_page}

if __name__ == "__main__":
    for path, make in FILES.items():
        Path(path).write_text(make(), "utf-8")
