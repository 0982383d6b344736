"""How often the verdict and the flux's error are true: python benchmarks/verdicts.py [observations] [disks]"""

import sys
import tempfile
from collections import Counter
from multiprocessing import Pool

import numpy as np
from harness import ROOT, run_sections

import casapurify

sys.path.append(str(ROOT / "tests"))
import random_observations
import truth

FAULTS = random_observations.FAULTS
# So many observations have no fault, and as many have one. No threshold was set on these seeds.
COUNT, FIRST_SEED = 90, 1000


def _summary(task, window, parameters, score):
    with tempfile.TemporaryDirectory() as folder:
        vis = truth.write_ms(f"{folder}/a.ms", window)
        return score(getattr(casapurify, task)(vis, f"{folder}/a", nthreads=1, **parameters))


def _judged(seed, fault):
    drawn = random_observations.draw(seed, fault)
    return _summary(drawn.task, drawn.window, drawn.parameters, lambda run: (drawn.error(run), run["verdict"]))


def observations(report):
    faults = [None] * COUNT + [list(FAULTS)[number % len(FAULTS)] for number in range(COUNT)]
    with Pool(2) as pool:
        errors, verdicts = zip(*pool.starmap(_judged, enumerate(faults, start=FIRST_SEED), 1), strict=True)
    errors, is_good = np.array(errors), np.array([verdict["grade"] == "good" for verdict in verdicts])
    report.table("Grades", "Error over the thermal noise", "Images", "Graded good")
    for name, chosen in (
        ("Below 1.3", errors < 1.3),
        ("1.3 to 3", abs(errors - 2.15) <= 0.85),
        ("Above 3", errors > 3),
    ):
        report.row(name, chosen.sum(), is_good[chosen].sum())
    report.table("Causes, where the grade is not good", "Fault", "Named")
    named = [
        (fault, verdict["cause"]) for fault, verdict in zip(faults, verdicts, strict=True) if verdict["grade"] != "good"
    ]
    for fault in (None, *FAULTS):
        report.row(fault, dict(Counter(cause for injected, cause in named if injected == fault)))
    right = sum(cause == FAULTS[fault] for fault, cause in named if fault)
    report.row("Right", f"{right} of {sum(fault is not None for fault, _ in named)}")


def _measured(seed, missed, peak):
    window, parameters, flux = random_observations.disk(seed, missed, peak)
    return _summary(
        "tpurify", window, parameters, lambda run: (run["flux"]["I"] / flux - 1, run["flux_error"]["I"] / flux)
    )


def disks(report):
    report.table(
        "Disks, ten seeds", "Missed", "Brightness in σ", "Mean offset", "Scatter", "flux_error", "Within three"
    )
    with Pool(2) as pool:
        for missed in (0, 0.1, 0.3, 0.5, 0.7):
            for peak in (10, 30, 300):
                offsets, errors = np.transpose(pool.starmap(_measured, [(seed, missed, peak) for seed in range(10)]))
                shares = (f"{share:.2%}" for share in (offsets.mean(), offsets.std(ddof=1), np.median(errors)))
                report.row(f"{missed:.0%}", peak, *shares, np.sum(np.abs(offsets) < 3 * errors))


if __name__ == "__main__":
    run_sections("verdicts", observations, disks)
