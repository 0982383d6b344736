"""What the benchmarks share: the reference cases, whole-process timing, the peers and tables."""

import compileall
import importlib
import json
import logging
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("CASAPURIFY_SHARED", ROOT.parent / "shared"))
OBSERVED = SHARED / "data" / "observed"
OUT = ROOT / "out" / "benchmarks"
M87 = {"imsize": 64, "cell": "2uas", "uvrange": ">0.1Glambda"}
SCENES = ("deep-field", "gain-errors", "survey", "wide-band", "faraday", "mosaic", "polarized-survey")
POINTINGS = ("perfect", "many-channels")
FAULTY = ("drifting", "electronics", "electronics-linear")
ASKED = {"gain-errors": {"selfcal": "ap"}, "mosaic": {"pb": "airy", "pbcor": True, "phasecenter": 0}}
WSCLEAN = "-j 2 -use-wgridder -multiscale -mgain 0.8 -auto-mask 3 -auto-threshold 0.5 -niter 1000000"

if not (SHARED / "cases.py").exists():
    sys.exit(f"The reference cases are not in {SHARED}. Point CASAPURIFY_SHARED at them.")
OUT.mkdir(parents=True, exist_ok=True)
# As pip does when it installs a package.
compileall.compile_dir(ROOT / "casapurify", quiet=1)
logging.getLogger("casapurify").addHandler(logging.NullHandler())
sys.dont_write_bytecode = True
sys.path.append(str(SHARED))
cases, realistic, telescope = map(importlib.import_module, ("cases", "realistic", "telescope"))
sys.dont_write_bytecode = False


@dataclass(frozen=True)
class Observed:
    """A Measurement Set with its true sky."""

    vis: Path
    sky: np.ndarray
    cell: float

    @property
    def grid(self):
        return {"imsize": self.sky.shape[-1], "cell": f"{self.cell:.12g}arcsec"}

    def score(self, summary):
        return cases.score(self.sky, summary["outputs"]["model.fits"])


def _kept(name, seed, write):
    """A Measurement Set that is written once."""
    vis = OUT / f"{name}-{seed}.ms"
    if not vis.exists():
        partial = vis.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        write(str(partial))
        partial.rename(vis)
    return vis


def observed(name, case, seed=0):
    return Observed(_kept(name, seed, lambda path: cases.write(case, path, seed)), case.sky, case.cell)


@cache
def reference(name, seed=0):
    return observed(name, cases.CASES[name](), seed)


def scene_file(name, scene, seed=0):
    return _kept(name, seed, lambda path: realistic.write(scene, path, seed))


def timed(command, **environment):
    """Wall seconds, and the peak memory in MB of the largest process. GNU time keeps this process's own out of it."""
    start = time.perf_counter()
    done = subprocess.run(
        ["/usr/bin/time", "-f", "%M", *map(str, command)],
        capture_output=True,
        text=True,
        env={**os.environ, **environment},
    )
    seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return seconds, int(done.stderr.split()[-1]) / 1024


def _remove(pattern):
    """Deleting earlier outputs is no part of a job's time."""
    for path in OUT.glob(pattern):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def ours(task, vis, launcher=(), program=("-m", "casapurify"), tree=ROOT, **parameters):
    """The summary of one whole process of the code in a `tree`, with its `wall` seconds and `megabytes`."""
    words = [f"{name}={value}" for name, value in parameters.items()]
    command = [*launcher, sys.executable, "-P", *program, task, vis, OUT / "ours", *words]
    _remove("ours.*")
    wall, megabytes = timed(command, PYTHONPATH=str(tree))
    return {**json.loads((OUT / "ours.summary.json").read_text()), "wall": wall, "megabytes": megabytes}


@dataclass(frozen=True)
class Job:
    """A case or a scene as we image it. `score` gives the error of the run that has just been made."""

    task: str
    vis: Path
    parameters: dict
    score: Callable

    def run(self, **parameters):
        return ours(self.task, self.vis, **{**self.parameters, **parameters})


def job(name, seed=0):
    if name in cases.CASES:
        data = reference(name, seed)
        task = "tpolsara" if len(data.sky) > 1 else "tpurify"
        return Job(task, data.vis, data.grid, lambda run: data.score(run)["nrmse_i"])
    if name in (*POINTINGS, *FAULTY):
        return pointing_job(name, telescope.draw(name, seed), seed)
    scene = realistic.draw(name, seed)
    parameters = {"imsize": scene.size, "cell": f"{scene.cell}arcsec", **ASKED.get(name, {})}
    task = "tpolsara" if name in ("faraday", "polarized-survey") else "tpurify"
    return Job(
        task, scene_file(name, scene, seed), parameters, lambda run: realistic.score_outputs(scene, OUT / "ours")
    )


def pointing_job(name, scene, seed):
    """For a scene of `telescope.py`."""
    vis = _kept(name, seed, lambda path: telescope.write(scene, path, seed))
    pb = telescope.write_beam(scene, str(OUT / f"{name}-beam")) if scene.polarized_beam else "airy"
    parameters = {"imsize": scene.sky.size, "cell": f"{scene.sky.cell:g}arcsec", "stokes": "IQUV", "pb": pb}
    return Job("tpolsara", vis, {**parameters, "pbcor": True}, lambda run: telescope.score(scene, OUT / "ours"))


def described(error):
    if not isinstance(error, dict):
        return f"{error:.3g}"
    keys = ("i_off", "i_on", "p_off", "p_on") if "i_off" in error else ("off_source_rms", "on_source_rms", "worst")
    return " / ".join(f"{error[key]:.3g}" for key in keys if key in error)


def in_turn(jobs, count):
    """Each one's median run, with all its `walls`. A machine whose speed drifts is then as kind to each."""
    trials = [{name: run() for name, run in jobs.items()} for _ in range(count)]
    medians = {}
    for name in jobs:
        runs = [trial[name] for trial in trials]
        walls = ", ".join(f"{run['wall']:.1f}" for run in runs)
        medians[name] = {**sorted(runs, key=lambda run: run["wall"])[count // 2], "walls": walls}
    return medians


def wsclean(vis, imsize, cell, options="-weight briggs 0"):
    """Wall seconds; its images are `OUT/wsclean-*`."""
    if not shutil.which("wsclean"):
        sys.exit("WSClean is the peer of this benchmark: apt-get install wsclean time")
    size = ["-size", imsize, imsize, "-scale", f"{cell:.12f}asec", "-name", OUT / "wsclean"]
    # It adds a model column to its input, so it gets a copy.
    copy = OUT / "wsclean.ms"
    _remove("wsclean*")
    shutil.copytree(vis, copy)
    return timed(["wsclean", *WSCLEAN.split(), *options.split(), *size, copy], OPENBLAS_NUM_THREADS="1")[0]


def pixels(path):
    return np.squeeze(fits.getdata(path)).astype(float)


def nrmse(model, truth):
    return float(np.linalg.norm(model - truth) / np.linalg.norm(truth))


class Report:
    """Markdown tables, printed as they grow and kept in `OUT/<name>.md`."""

    def __init__(self, name):
        self._path = OUT / f"{name}.md"
        self._path.write_text("")

    def table(self, title, *columns):
        self._write(f"\n## {title}\n")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        self._write("| " + " | ".join(map(str, cells)) + " |")

    def _write(self, line):
        print(line, flush=True)
        with self._path.open("a") as file:
            file.write(line + "\n")


def run_sections(name, *sections):
    """Run the sections named on the command line, or all of them, each with its own report."""
    known = {section.__name__: section for section in sections}
    if not set(sys.argv[1:]) <= set(known):
        sys.exit(f"The sections are: {', '.join(known)}")
    for chosen in sys.argv[1:] or known:
        known[chosen](Report(f"{name}-{chosen}"))
