"""Files that are written from the declarations: python -m casapurify.interface.derived, in the repository."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from casapurify.interface import tclean
from casapurify.interface.declaration import REQUIRED, Declaration, Parameter, without_markdown
from casapurify.interface.tasks import DECLARATIONS

_NOTICE = "Written by `make derived` from the parameters' declarations; edit those."


def stimela_cabs() -> str:
    """Stimela 2 cabs, in YAML. Its flow style is JSON, which spares a dependency."""
    lines = [f"# {_NOTICE}", "cabs:"]
    for name, declaration in DECLARATIONS.items():
        lines += [
            f"  {name}:",
            f"    info: {json.dumps(declaration.summary)}",
            f"    command: casapurify.{name}",
            "    flavour: {kind: python}",
            "    inputs:",
        ]
        lines += [
            f"      {parameter.name}: {json.dumps(_schema(parameter))}"
            for parameter in declaration.parameters
            if parameter.dtype
        ]
    return "\n".join(lines) + "\n"


def _schema(parameter: Parameter) -> dict[str, object]:
    # No defaults: a parameter that is left out takes the task's own.
    return {
        "dtype": parameter.dtype,
        "required": parameter.default is REQUIRED,
        "info": without_markdown(parameter.description),
        **(parameter.mount or {}),
    }


def reference_page() -> str:
    blocks = [
        f"<!-- {_NOTICE} -->",
        "# Parameters",
        *_imaging_blocks(DECLARATIONS["tpurify"], DECLARATIONS["tpolsara"]),
        *_tclean_blocks(),
        *(block for name in ("tplot", "tstat", "tsimulate", "tmeasure") for block in _task_blocks(DECLARATIONS[name])),
    ]
    return "\n\n".join(blocks) + "\n"


def _imaging_blocks(tpurify: Declaration, tpolsara: Declaration) -> list[str]:
    """One table for each of tpolsara's groups, which include all of tpurify's."""
    tasks = (tpurify, tpolsara)
    blocks = [
        "## tpurify and tpolsara",
        "\n".join(f"- `{task.name}`: {task.summary}" for task in tasks),
        _returns(tpolsara),
    ]
    tpurify_groups = {group.title: group.parameters for group in tpurify.groups}
    for group in tpolsara.groups:
        if group.title not in tpurify_groups:
            blocks += [f"### {group.title} (tpolsara only)", _parameter_table(map(_row, group.parameters))]
            continue
        rows = []
        for of_tpurify, of_tpolsara in zip(tpurify_groups[group.title], group.parameters, strict=True):
            if of_tpurify is of_tpolsara:
                rows.append(_row(of_tpurify))
            else:
                rows += [_row(of_tpurify, " (tpurify)"), _row(of_tpolsara, " (tpolsara)")]
        blocks += [f"### {group.title}", _parameter_table(rows)]
    return blocks


def _tclean_blocks() -> list[str]:
    ignored = [
        (", ".join(f"`{name}`" for name in names.split()), instead) for instead, names in tclean.WITHOUT_MEANING.items()
    ]
    refused = [(f"`{name}`", way_out) for name, (_, way_out) in tclean.REFUSED.items()]
    return [
        "### The rest of tclean's parameters",
        _table(("Accepted, and listed in the summary's `ignored`", "Why it is not needed"), ignored),
        _table(("Refused, unless at tclean's default", "Why, and what to do"), refused),
    ]


def _task_blocks(task: Declaration) -> list[str]:
    blocks = [f"## {task.name}", task.summary, _returns(task)]
    for group in task.groups:
        blocks += [f"### {group.title}", _parameter_table(map(_row, group.parameters))]
    return blocks


def _returns(task: Declaration) -> str:
    return "Returns: " + task.returns.replace("<", r"\<")


def _row(parameter: Parameter, remark: str = "") -> tuple[str, str, str]:
    default = "required" if parameter.default is REQUIRED else f"`{parameter.default!r}`"
    return f"`{parameter.name}`{remark}", default, parameter.description.replace("|", r"\|")


def _parameter_table(rows: Iterable[Sequence[str]]) -> str:
    return _table(("Parameter", "Default", "Meaning"), rows)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---"] * len(headings)
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, rule, *rows))


FILES = {"tasks/stimela_cabs.yml": stimela_cabs, "docs/parameters.md": reference_page}

if __name__ == "__main__":
    for path, make in FILES.items():
        Path(path).write_text(make(), "utf-8")
