"""Every case and the EHT's files beside an earlier commit: python benchmarks/against_release.py COMMIT [name …]

Run it on an idle machine; all of it takes about 20 minutes. A name may end in a seed, as in survey:1.
"""

import compileall
import subprocess
import sys

from harness import M87, OBSERVED, OUT, ROOT, SCENES, Job, Report, cases, described, in_turn, job

from casapurify import tmeasure

# The error of these is the closure phases' χ², and beside it is the ring's diameter in µas.
EHT = {
    "m87": ("tpolsara", "eht-m87-apr11-lo.uvfits", {"leakage": "LM,AZ,PV"}),
    "m87-apr05": ("tpolsara", "eht-m87-apr05-hi.uvfits", {"leakage": "LM,AZ,PV"}),
    "m87-netcal": ("tpurify", "eht-m87-apr11-lo-netcal.uvfits", {"selfcal": "ap"}),
    "m87-casa": ("tpolsara", "eht-m87-apr11-lo-casa.uvfits", {"selfcal": "ap"}),
}
RUNS = 3


def checked_out(commit):
    tree = OUT / f"tree-{commit}"
    if not tree.exists():
        subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, tree], check=True)
        subprocess.run(["git", "-C", tree, "checkout", "--quiet", commit], check=True)
        compileall.compile_dir(tree / "casapurify", quiet=1)
    return tree


def ring(run):
    return f"{run['chi2_reduced']['closure_phase']:.2f}, {tmeasure(run['outputs']['model.fits'])['diameter']:.1f}"


def case_of(label):
    name, _, seed = label.partition(":")
    if name in EHT:
        task, file, parameters = EHT[name]
        return Job(task, OBSERVED / file, {**M87, **parameters}, ring)
    case = job(name, int(seed or 0))
    return Job(case.task, case.vis, case.parameters, lambda run: described(case.score(run)))


def main(commit, *labels):
    trees = {commit: checked_out(commit), "now": ROOT}
    report = Report("against-release")
    columns = (f"{figure} ({name})" for figure in ("Error", "Seconds", "MB") for name in trees)
    report.table(f"Beside {commit}, as medians of {RUNS} runs in turn", "Case", *columns, "Slower by")
    for label in labels or [*cases.CASES, *SCENES, *EHT]:
        case, errors = case_of(label), {}

        def run(name, case=case, errors=errors):
            summary = case.run(tree=trees[name])
            if name not in errors:
                errors[name] = case.score(summary)
            return summary

        # A median leaves out a first run that compiles kernels.
        then, now = in_turn({name: lambda name=name, run=run: run(name) for name in trees}, RUNS).values()
        seconds = f"{then['wall']:.1f}", f"{now['wall']:.1f}"
        megabytes = f"{then['megabytes']:.0f}", f"{now['megabytes']:.0f}"
        report.row(label, *errors.values(), *seconds, *megabytes, f"{now['wall'] - then['wall']:.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
