"""RM-Tools' QU fitting of some spectra: python rm_tools_peer.py OUT.txt SPECTRUM.dat …

It needs RM-Tools and bilby. The models and their priors are RM-Tools' own, and are handed straight to dynesty, since
`qufit` spends most of its time in bilby and on plots. So that few live points find the source, the priors are narrowed
to fractions below 0.3 and to depths within 300 rad/m² of the peak of RM synthesis, and a source that no model fits is
tried again. Each line of the output has a file's name and the log evidences of one thin screen, two, a slab and
dispersion.
"""

import importlib
import sys
from pathlib import Path

import dynesty
import numpy as np
from RMutils.util_misc import create_frac_spectra

MODELS = [importlib.import_module(f"RMtools_1D.models_ns.m{number}") for number in (1, 11, 5, 2)]
LIVE_POINTS = 200


def log_evidence(module, squares, observed, errors, seed):
    free = {name: prior for name, prior in module.priors.items() if type(prior).__name__ == "Uniform"}
    depths = np.arange(-1100, 1100)
    peak = depths[np.abs(np.exp(-2j * np.outer(depths, squares)) @ (observed / errors**2)).argmax()]
    narrowed = {"RM": (peak - 300, peak + 300), "fr": (0, 0.3)}
    low, high = np.array([narrowed.get(name[:2], (prior.minimum, prior.maximum)) for name, prior in free.items()]).T

    def from_cube(cube):
        if len(free) == 6:
            # The RMs of two screens must fall.
            cube = np.array([*cube[:4], cube[4] ** 0.5, cube[4] ** 0.5 * cube[5]])
        return low + (high - low) * cube

    def log_likelihood(values):
        misfit = (module.model(dict(zip(free, values, strict=True)), squares) - observed) / errors
        return -np.vdot(misfit, misfit).real / 2

    random = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(log_likelihood, from_cube, len(free), LIVE_POINTS, sample="rwalk", rstate=random)
    sampler.run_nested(dlogz=0.5, print_progress=False)
    return sampler.results.logz[-1]


if __name__ == "__main__":
    with Path(sys.argv[1]).open("w") as out:
        for path in sys.argv[2:]:
            frequencies, *stokes = np.loadtxt(path).T
            _, q, u, q_errors, u_errors, _ = create_frac_spectra(frequencies, *stokes, polyOrd=2, fit_function="log")
            spectrum = (299792458 / frequencies) ** 2, q + 1j * u, np.hypot(q_errors, u_errors) / np.sqrt(2)
            evidences = np.full(len(MODELS), -np.inf)
            for seed in range(3):
                evidences = np.maximum(evidences, [log_evidence(module, *spectrum, seed) for module in MODELS])
                if evidences.max() > -2 * len(frequencies):
                    break
            print(Path(path).stem, *evidences, file=out, flush=True)
