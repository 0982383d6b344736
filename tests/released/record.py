"""Records a release's interface and stored files for tests/test_released.py.

Run it with that release installed: python tests/released/record.py
"""

import inspect
import json
import os
import sys
import tarfile
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent))

import truth  # noqa: E402

import casapurify  # noqa: E402
from casapurify import errors, parts  # noqa: E402

GRID = {"imsize": 48, "cell": "12arcsec"}
# The runs on `observation`: their task and their parameters, by imagename.
RUNS = {
    "whole": ("tpolsara", {"selfcal": "ap", "leakage": "1~11", "niter": 60, "pbcor": True, "errormaps": 2}),
    "cube": ("tpurify", {"specmode": "cube", "niter": 12}),
}
# Stands for a default that is an object of the package. Only its presence is promised, not its class.
PRIVATE_DEFAULT = "<private>"
_ARCHIVED = (
    "*.json",
    "*.model",
    "*.model.fits",
    "*.model.spectra.npz",
    "*.sources.fits",
    "*.sources.crtf",
    "*.state",
    "whole.image",
    "whole.image.fits",
)


def observation():
    return truth.write_ms("a.ms", truth.observe(channels=2))


def wide_observation():
    """Two points and a patch of extended emission, each with its own index and RM, from 1.0 to 1.55 GHz."""
    window = truth.observe(steps=8, channels=12, antennas=14)
    frequencies = 1e9 + 5e7 * np.arange(12)
    y, x = np.mgrid[18:31, 18:31].reshape(2, -1)
    patch = np.exp(-((y - 24) ** 2 + (x - 24) ** 2) / 12) * (1 + 0.5 * np.cos(x))
    # Pixels y and x of a 64-pixel image, their fluxes, the index, the polarized fraction and the RM.
    sources = [
        (44.3, 20.6, [0.3], -0.7, 0.1j, 60),
        (18.2, 45.1, [0.1], 0.4, 0.2, -30),
        (y, x, 0.5 * patch / patch.sum(), -1.1, 0.3, 20),
    ]
    sigma = 0.02
    data = sigma * np.random.default_rng(1).standard_normal((*window.data.shape, 2)) @ [1, 1j]
    response = np.array([truth.RESPONSE[name] for name in truth.CIRCULAR])
    for rows, columns, fluxes, index, fraction, rm in sources:
        visibilities = truth.fringes(window.uvw, frequencies, *truth.cosines(rows, columns)) @ fluxes
        intensity = (frequencies / frequencies.mean()) ** index
        polarized = intensity * fraction * np.exp(2j * rm * (truth.LIGHT / frequencies) ** 2)
        stokes = np.column_stack([intensity, polarized.real, polarized.imag, np.zeros_like(intensity)])
        data += visibilities[..., None] * (stokes @ response.T)
    weight = np.full(data.shape, sigma**-2)
    return truth.write_ms("wide.ms", replace(window, frequencies=frequencies, data=data, weight=weight))


def recorded_default(parameter):
    """None if there is no default, PRIVATE_DEFAULT for an object of the package, and the repr of anything else."""
    if parameter.default is parameter.empty:
        return None
    if type(parameter.default).__module__.startswith("casapurify"):
        return PRIVATE_DEFAULT
    return repr(parameter.default)


def signature(function):
    return [
        [parameter.name, parameter.kind.name, recorded_default(parameter)]
        for parameter in inspect.signature(function).parameters.values()
        if not parameter.name.startswith("_")
    ]


def surface():
    """Every public name, with its signature if it can be called, and likewise a class's public members."""
    found = {}
    exceptions = [name for name in dir(errors) if name.endswith("Error")]
    for module, names in ((casapurify, casapurify.__all__), (parts, parts.__all__), (errors, exceptions)):
        for name in names:
            value = getattr(module, name)
            label = f"{module.__name__}.{name}"
            if inspect.isclass(value) and issubclass(value, Exception):
                found.update({f"{label} is a {base.__name__}": [] for base in value.__mro__})
                continue
            found[label] = signature(value) if callable(value) else []
            members = inspect.getmembers(value) if inspect.isclass(value) else []
            for member_name, member in members:
                if not member_name.startswith("_"):
                    found[f"{label}.{member_name}"] = signature(member) if inspect.isfunction(member) else []
    found.update({f"solver {name}": [] for name in parts.SOLVERS})
    return found


def keys(value, prefix=""):
    """The path to every entry of nested dicts, through the first item of each list."""
    if isinstance(value, list):
        return keys(value[0], f"{prefix}[]") if value else set()
    paths = set()
    if isinstance(value, dict):
        for key, entry in value.items():
            paths |= {f"{prefix}/{key}", *keys(entry, f"{prefix}/{key}")}
    return paths


def run_and_interrupt(task, vis, imagename, **options):
    """Leaves <imagename>.state, as Ctrl-C does while the outputs are written."""
    mkdir = Path.mkdir

    def interrupt(folder, *arguments, **keywords):
        if folder.name == "new":
            raise KeyboardInterrupt
        return mkdir(folder, *arguments, **keywords)

    with mock.patch.object(Path, "mkdir", interrupt), suppress(KeyboardInterrupt):
        task(vis, imagename, **GRID, **options)


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        vis = observation()
        for name, (task, options) in RUNS.items():
            getattr(casapurify, task)(vis, name, **GRID, **options)
        run_and_interrupt(casapurify.tpurify, vis, "stopped", niter=12, points=False)
        wide_vis = wide_observation()
        version = casapurify.tpolsara(wide_vis, "wide", **GRID)["format_version"]
        run_and_interrupt(casapurify.tpolsara, wide_vis, "wide-stopped")
        with tarfile.open(HERE / f"format-{version}.tar.gz", "w:gz") as archive:
            for path in sorted(path for pattern in _ARCHIVED for path in Path().glob(pattern)):
                archive.add(path)
    lines = [f"{json.dumps(name)}: {json.dumps(parameters)}" for name, parameters in sorted(surface().items())]
    (HERE / f"interface-{version}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
