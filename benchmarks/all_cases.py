"""Every case and scene beside a peer, and one plot of error against time: python benchmarks/all_cases.py [name …]

Run it on an idle machine; all of it takes about two hours. It needs WSClean, the casa extra and RM-Tools, and for
the jets EHTIM_PYTHON, the interpreter of an environment with eht-imaging. Cases that are not named keep their last
results.
"""

import json
import sys

import matplotlib.pyplot as plt
import numpy as np
import peers
from harness import OUT, POINTINGS, SCENES, Report, cases, described, job, realistic, telescope

RESULTS = OUT / "all-cases.json"
# A job that is shorter than this many seconds is timed three times, and beside such a peer all is done five times.
SHORT = 15.0


def median_run(case):
    runs = [case.run()]
    runs += [case.run() for _ in range(2 * (runs[0]["wall"] < SHORT))]
    return sorted(runs, key=lambda run: run["wall"])[len(runs) // 2]


def measured(name):
    trials = [trial(name)]
    if (peer := trials[0]["peer"]) and peer[2] < SHORT:
        trials = sorted([*trials, *(trial(name) for _ in range(4))], key=lambda one: one["seconds"] / one["peer"][2])
    return trials[len(trials) // 2]


def trial(name):
    run = median_run(case := job(name))
    error = case.score(run)
    if name in POINTINGS:
        peer = peers.on_pointing(telescope.draw(name).sky, case.vis)
    else:
        peer = peers.on_case(name) if name in cases.CASES else peers.on_scene(name, realistic.draw(name), case.vis)
    print(name, error, run["wall"], run["seconds"], run["warnings"], peer, flush=True)
    return {"error": error, "seconds": run["wall"], "megabytes": run["megabytes"], "peer": peer}


def tabulate(report, title, results):
    report.table(title, "Case", "Ours", "Seconds", "MB", "Peer", "Its error", "Seconds", "Ratio of times")
    for name, result in results.items():
        peer_cells = [""] * 4
        if result["peer"]:
            peer, error, seconds = result["peer"]
            peer_cells = peer, described(error), f"{seconds:.1f}", f"{result['seconds'] / seconds:.2f}"
        report.row(
            name, described(result["error"]), f"{result['seconds']:.1f}", f"{result['megabytes']:.0f}", *peer_cells
        )


def plot(axes, label, results):
    colours = {"casapurify": "C0", "WSClean": "C1", "tclean": "C2", "eht-imaging": "C4"}
    for number, (name, result) in enumerate(sorted(results.items(), key=lambda item: item[1]["seconds"])):
        entries = [("casapurify", result["error"], result["seconds"]), *([result["peer"]] if result["peer"] else [])]
        places = [(time, error["on_source_rms"] if isinstance(error, dict) else error) for _, error, time in entries]
        axes.loglog(*np.transpose(places), color="0.8", zorder=0)
        for (imager, _, _), place in zip(entries, places, strict=True):
            axes.plot(*place, "o", color=colours[imager], label=imager)
        # Names go above and below in turn, as like cases lie close together.
        offset = (0, 6 if number % 2 else -12)
        axes.annotate(name, places[0], offset, textcoords="offset points", ha="center", fontsize=8)
    handles, names = axes.get_legend_handles_labels()
    unique = dict(zip(names, handles, strict=True))
    axes.legend(unique.values(), unique.keys(), loc="lower right")
    axes.set(xlabel="Seconds", ylabel=label)
    axes.margins(0.1)


def main(names):
    known = [*cases.CASES, *SCENES, *POINTINGS]
    if not set(names) <= set(known):
        sys.exit(f"The cases are: {', '.join(known)}")
    results = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    # The first run compiles the kernels.
    job("points-linear").run()
    for name in names or known:
        results[name] = measured(name)
        RESULTS.write_text(json.dumps(results))
    report, (figure, panels) = Report("all-cases"), plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    kinds = (SCENES, "Error on source, in σ"), (cases.CASES, "NRMSE of the model's Stokes I")
    for axes, (group, label) in zip(panels, kinds, strict=True):
        if chosen := {name: results[name] for name in group if name in results}:
            tabulate(report, label, chosen)
            plot(axes, label, chosen)
    if chosen := {name: results[name] for name in POINTINGS if name in results}:
        tabulate(report, "Errors of I and P, off and on source, in σ", chosen)
    figure.savefig(OUT / "all-cases.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
