"""casapurify TASK name=value …"""

import ast
import difflib
import json
import re
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from casapurify.core.plain import plain
from casapurify.core.version import VERSION
from casapurify.errors import CasapurifyError, OutputError, ParameterError
from casapurify.interface.casa.setup import set_up_casa
from casapurify.interface.declaration import Declaration
from casapurify.interface.derived import stimela_cabs
from casapurify.interface.tasks import DECLARATIONS, TASKS
from casapurify.parallel.launcher import launched_size

_HELP = ("-h", "--help", "help")


def _setup_casa(folder: Path | None = None) -> str:
    return "\n".join(set_up_casa(folder or Path.home() / ".casa"))


def _write_cabs(path: Path = Path("casapurify_cabs.yml")) -> str:
    try:
        path.write_text(stimela_cabs(), "utf-8")
    except OSError as error:
        raise OutputError(f"Cannot write {path}: {error.strerror}.") from error
    return f"Wrote {path}."


_COMMANDS: dict[str, tuple[Callable[..., str], str]] = {
    "setup-casa": (_setup_casa, "Make the tasks built-in ones of the CASA shell, in ~/.casa or a given folder."),
    "cabs": (_write_cabs, "Write the Stimela cabs, to casapurify_cabs.yml or a given file."),
}


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    try:
        return _run(words)
    except CasapurifyError as error:
        print(f"casapurify: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ParameterError) else 1
    except MemoryError:
        print("casapurify: error: out of memory. Use a smaller imsize or memory budget.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("casapurify: interrupted. Run again with restart=True to go on.", file=sys.stderr)
        return 130


def _run(words: list[str]) -> int:
    if words == ["--version"]:
        print(f"casapurify {VERSION}")
        return 0
    if not words or words[0] in _HELP or {"-h", "--help"} & set(words):
        named_tasks = [DECLARATIONS[word] for word in words[:2] if word in DECLARATIONS]
        print(_task_usage(named_tasks[0]) if named_tasks else _usage())
        return 0 if words else 2
    name, *arguments = words
    if name in _COMMANDS:
        if len(arguments) > 1:
            raise ParameterError(f"{name} takes at most one path.")
        command, _ = _COMMANDS[name]
        print(command(*map(Path, arguments)))
        return 0
    if name not in DECLARATIONS:
        nearest = difflib.get_close_matches(name, [*DECLARATIONS, *_COMMANDS], n=1, cutoff=0)[0]
        raise ParameterError(f"There is no task {name!r}. The nearest is {nearest!r}; see casapurify --help.")
    _run_task(DECLARATIONS[name], arguments)
    return 0


def _run_task(declaration: Declaration, words: list[str]) -> None:
    positional, keywords = _split(words, declaration)
    is_imaging = any(parameter.name == "parallel" for parameter in declaration.parameters)
    if declaration.name == "tplot" and not (positional[1:] or keywords.get("outfile")):
        raise ParameterError("tplot needs an outfile on the command line, such as figure.pdf.")
    if is_imaging and launched_size() > 1:
        keywords.setdefault("parallel", True)
    # A batch system's kill is handled as Ctrl-C is: the state is saved and nothing is left half written.
    previous_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        result = TASKS[declaration.name](*positional, **keywords)
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
    if not is_imaging and isinstance(result, dict | list):
        print(json.dumps(plain(result), indent=1))


def _split(words: list[str], declaration: Declaration) -> tuple[list[Any], dict[str, Any]]:
    types = {parameter.name: parameter.dtype for parameter in declaration.parameters}
    positional = []
    keywords = {}
    for word in words:
        if match := re.fullmatch(r"(?:--)?(\w+)=(.*)", word, re.DOTALL):
            name, text = match.groups()
            if name in keywords:
                raise ParameterError(f"{name} is given twice. Give it once.")
            # tclean's other parameters have no declared type, and are read as literals where they can be.
            keywords[name] = _value(text, types.get(name, "bool"))
        elif word.startswith("-"):
            raise ParameterError(f"Write parameters as name=value, not {word!r}.")
        else:
            positional.append(_value(word, "str"))
    return positional, keywords


def _value(text: str, dtype: str) -> Any:
    """Python's literals where the parameter takes them; lists may leave out their quotes."""
    bracketed = text.startswith("[") and text.endswith("]")
    if bracketed or text.startswith(("'", '"')) or re.search("int|float|bool", dtype):
        try:
            return ast.literal_eval(text)
        except (ValueError, SyntaxError):
            if bracketed:
                return [item.strip() for item in text[1:-1].split(",")]
    return text


def _task_usage(declaration: Declaration) -> str:
    return f"usage: casapurify {declaration.name} name=value …\n\n{declaration.help()}"


def _usage() -> str:
    summaries = {name: declaration.summary for name, declaration in DECLARATIONS.items()}
    summaries.update({name: summary for name, (_, summary) in _COMMANDS.items()})
    tasks = "\n".join(f"  {name:10} {summary}" for name, summary in summaries.items())
    return (
        f"usage: casapurify TASK name=value …\n\n{tasks}\n\n"
        "casapurify TASK --help lists a task's parameters. For example:\n"
        "  casapurify tpolsara vis=m87.uvfits imagename=out/m87 imsize=64 cell=2uas 'uvrange=>0.1Glambda'"
    )
