"""Setting up the CASA shell for an installed package."""

from importlib.util import find_spec
from pathlib import Path

from casapurify.errors import OutputError

_STARTUP = """
# casapurify's tasks, for inp, go, default and tget.
try:
    from casapurify import install_casa_tasks
except ImportError:
    pass  # Another CASA on this machine shares this file.
else:
    install_casa_tasks(globals())
"""
_CONFIG = """
# The packaged measures data, with no downloads.
import casadata

measurespath = casadata.datapath
measures_auto_update = False
data_auto_update = False
"""


def set_up_casa(folder: Path) -> list[str]:
    """Add to CASA's start-up file, and give it a configuration if it has no data. Returns what was done."""
    startup = folder / "startup.py"
    config = folder / "config.py"
    done = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not startup.exists() or b"install_casa_tasks" not in startup.read_bytes():
            with startup.open("a", encoding="utf-8") as file:
                file.write(_STARTUP)
            done.append(f"Added the tasks to {startup}.")
        if not config.exists() and not (folder / "data").exists() and find_spec("casadata"):
            config.write_text(_CONFIG.lstrip(), "utf-8")
            done.append(f"Wrote {config}, which uses the packaged measures data.")
    except OSError as error:
        raise OutputError(f"Cannot write in {folder}: {error.strerror}.") from error
    if not done:
        done.append("CASA is set up already.")
    if find_spec("casashell"):
        return [*done, "Start it with: python -m casashell"]
    return [*done, "Install CASA here with the 'casa' extra."]
