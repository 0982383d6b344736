"""Records a release's interface and stored files for tests/test_released.py.

Run it with that release installed: python tests/released/record.py
"""

import inspect
import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import truth  # noqa: E402

import casapurify  # noqa: E402
from casapurify import errors, parts  # noqa: E402

GRID = {"imsize": 48, "cell": "12arcsec"}
RUNS = {
    "whole": ("tpolsara", {"selfcal": "ap", "leakage": "1~11", "niter": 60, "pbcor": True, "errormaps": 2}),
    "cube": ("tpurify", {"specmode": "cube", "niter": 12}),
}


def observation():
    return truth.write_ms("a.ms", truth.observe(channels=2))


def signature(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def surface():
    """Every public name, with its signature if it can be called, and likewise a class's public members."""
    found = {}
    exceptions = [name for name in dir(errors) if name.endswith("Error")]
    for module, names in ((casapurify, casapurify.__all__), (parts, parts.__all__), (errors, exceptions)):
        for name in names:
            value, label = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found.update({f"{label} is a {base.__name__}": [] for base in value.__mro__})
                continue
            found[label] = signature(value) if callable(value) else []
            members = inspect.getmembers(value) if inspect.isclass(value) else []
            for member, own in members:
                if not member.startswith("_"):
                    found[f"{label}.{member}"] = signature(own) if inspect.isfunction(own) else []
    found.update({f"solver {name}": [] for name in parts.SOLVERS})
    return found


def keys(value, prefix=""):
    """The path to every entry of nested dicts, through the first item of each list."""
    if isinstance(value, list):
        return keys(value[0], f"{prefix}[]") if value else set()
    if not isinstance(value, dict):
        return set()
    return set().union(*({f"{prefix}/{key}"} | keys(own, f"{prefix}/{key}") for key, own in value.items()))


def interrupted(vis):
    """Leaves stopped.state, as Ctrl-C does while the outputs are written."""
    mkdir = Path.mkdir

    def interrupt(self, *arguments, **options):
        if self.name == "new":
            raise KeyboardInterrupt
        return mkdir(self, *arguments, **options)

    Path.mkdir = interrupt
    try:
        casapurify.tpurify(vis, "stopped", niter=12, **GRID)
    except KeyboardInterrupt:
        pass
    finally:
        Path.mkdir = mkdir


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        vis = observation()
        for name, (task, options) in RUNS.items():
            version = getattr(casapurify, task)(vis, name, **GRID, **options)["format_version"]
        interrupted(vis)
        kept = ("*.json", "*.model", "*.model.fits", "whole.image", "whole.image.fits", "*.state")
        with tarfile.open(HERE / f"format-{version}.tar.gz", "w:gz") as archive:
            for path in sorted(path for pattern in kept for path in Path().glob(pattern)):
                archive.add(path)
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in sorted(surface().items()))
    (HERE / f"interface-{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
