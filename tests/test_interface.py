import inspect
import logging
import math
import os
import pty
import re
import subprocess
import sys
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from casacore import tables
from conftest import ROOT
from truth import ARCSEC, CIRCULAR, GRID, RESPONSE, fringes, observe, python, stations, write_ms

from casapurify import CasapurifyError, install_casa_tasks, tpolsara, tpurify, tsimulate
from casapurify.interface.command_line import main
from casapurify.interface.derived import FILES
from casapurify.interface.tasks import DECLARATIONS
from casapurify.io.output_set import OutputSet


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    return write_ms(tmp_path_factory.mktemp("interface") / "a.ms", observe())


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"vis": "absent.ms"}, "does not exist"),
        ({"vis": __file__}, "neither a Measurement Set nor"),
        ({"vis": ROOT / "sample_ms" / "sky.fits"}, "not UVFITS"),
        ({"vis": ROOT / "sample_ms" / "sample.ms" / "FIELD"}, "not a Measurement Set"),
        ({"vis": []}, "vis is empty"),
        ({"imagename": "out/"}, "must end in a name"),
        ({"imagename": f"{__file__}/a"}, "not a writable folder"),
        ({"uvrange": ">1Glambda"}, "outside uvrange"),
        ({"scan": "99"}, "matches no row"),
        ({"cell": "2parsec"}, "unknown unit 'parsec'"),
        ({"cell": "-2arcsec"}, "positive"),
        ({"cell": "10arcmin"}, "too coarse"),
        ({"cell": "2uas"}, "smaller than the beam"),
        ({"imsize": 12.5}, "whole number"),
        ({"imsize": 10**6}, r"needs about [\d,.]+ GB"),
        ({"imsze": 64}, "nearest is 'imsize'"),
        ({"outlierfile": "a.txt", "usepointing": True}, "^outlierfile=.*leave it out.\nusepointing=.*$"),
        ({"perchanweights": 1, "zzz": 1}, "\ntpurify has no parameter 'zzz'. See help"),
        ({"spw": "0:9~12"}, "no channel, as spw 0 has channels 0~3"),
        ({"leakage": "all"}, "belongs to tpolsara"),
        ({"solver": "sdm"}, "nearest is 'sdmm'"),
        ({"stokes": "RR"}, "must be one of"),
        ({"epsilon": float("nan")}, "positive number"),
        ({"mask": "circle[[900pix, 900pix], 2pix]"}, "no pixel"),
        ({"mask": "circle[[9pix, 9pix]]"}, "Line 1"),
        ({"startmodel": "absent.fits"}, "does not exist"),
        ({"phasecenter": "J2000 25h"}, "not a"),
        ({"specmode": "cube", "start": "9GHz"}, "none of the data"),
        ({"solver": "rpd", "normal": "lowrank"}, "neither blocks"),
        ({"overwrite": "maybe"}, "True or False"),
        ({"engine": "ducc"}, "nearest is 'ducc0'"),
        ({"prior": "absent_module:Prior"}, "cannot load 'absent_module:Prior'.*No module named.*PYTHONPATH"),
        ({"prior": 3}, "takes a class.*instance of int"),
        ({"jones": "math:absent"}, "cannot load 'math:absent'.*no attribute"),
        ({"jones": ["math:pi"]}, "takes a class.*instance of float"),
        ({"components": "math.pi"}, "must have the form 'package.module:name'"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(vis, parameters, message, tmp_path):
    with pytest.raises(CasapurifyError, match=message):
        tpurify(**{"vis": vis, "imagename": "out/a", **GRID, **parameters})
    assert not list(tmp_path.iterdir())


def test_existing_outputs_are_refused_before_the_data_are_opened():
    Path("a.psf.fits").write_text("mine")
    with pytest.raises(CasapurifyError, match=r"a\.psf\.fits exists"):
        tpurify("absent.ms", "a")
    assert Path("a.psf.fits").read_text() == "mine"


def test_tcleans_spellings_are_taken_and_an_idle_parameter_is_named(vis):
    summary = tpurify(
        vis=[vis],
        imagename="a",
        imsize=[64],
        cell=["12arcsec"],
        field=0,
        uvtaper=[],
        restoringbeam=[],
        mask="",
        phasecenter=0,
        niter=np.int64(0),
        robust=0,
    )
    assert summary["warnings"] == ["robust=0 has no effect without weighting='briggs'."]


def test_signature_help_cabs_and_reference_agree(capsys):
    cabs = yaml.safe_load((ROOT / "tasks" / "stimela_cabs.yml").read_text())["cabs"]
    for task in (tpurify, tpolsara):
        names = list(inspect.signature(task).parameters)
        assert main([task.__name__, "--help"]) == 0
        assert re.findall(r"^([a-z]+)(?: = .*)?$", capsys.readouterr().out, re.MULTILINE) == names
        assert list(cabs[task.__name__]["inputs"]) == names
    for path, make in FILES.items():
        assert (ROOT / path).read_text() == make(), "run make derived"


def parsed(**keywords):
    declaration = DECLARATIONS["tpolsara"]
    return declaration.parse(declaration.bind(["a.ms", "a"], keywords))


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("engine", None, "auto"),
        ("engine", "DUCC0", "ducc0"),
        ("prior", "TV", "tv"),
        ("prior", Fraction, Fraction),
        ("prior", "fractions:Fraction", Fraction),
        ("jones", None, ()),
        ("jones", Fraction, (Fraction,)),
        ("jones", [Fraction, "decimal:Decimal"], (Fraction, Decimal)),
        ("jones", "fractions:Fraction, decimal:Decimal", (Fraction, Decimal)),
        ("components", "", ()),
        ("components", Fraction(1, 2), (Fraction(1, 2),)),
        ("components", ["math:pi", Fraction(1, 2)], (math.pi, Fraction(1, 2))),
        ("components", "truth:LINEAR", ("XX", "XY", "YX", "YY")),
    ],
)
def test_the_users_classes_and_objects_are_given_directly_or_by_name(name, given, expected):
    assert parsed(**{name: given})[name] == expected


def test_tget_brings_back_the_users_classes():
    shell = {"prior": Fraction, "jones": [Decimal]}
    install_casa_tasks(shell)
    shell["tpurify"].tput()
    shell["tpurify"].set_global_defaults()
    shell["tpurify"].tget()
    values = parsed(prior=shell["prior"], jones=shell["jones"])
    assert values["prior"] is Fraction and values["jones"] == (Decimal,)


@pytest.mark.parametrize("columns", [60, 80, 132])
@pytest.mark.parametrize("task", DECLARATIONS)
def test_inp_and_help_are_grouped_plain_text_that_fits(task, columns, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    shell = {"vis": "/a/long/path" * 12, "cell": "-1arcsec", "channel": "-1arcsec"}
    install_casa_tasks(shell)
    shell[task].inp()
    coloured = capsys.readouterr().out
    assert "\x1b[91m'-1arcsec'" in coloured
    listing = re.sub(r"\x1b\[\d+m", "", coloured)
    assert max(map(len, listing.splitlines())) <= columns
    assert re.findall(r"^(\w+) += ", listing, re.MULTILINE) == list(inspect.signature(shell[task]).parameters)
    titles = re.findall(r"^# (.+) -+$", listing, re.MULTILINE)
    assert len(titles) > 1 and re.findall(r"^(.+)\n-+$", shell[task].__doc__, re.MULTILINE) == [*titles, "Returns"]
    reference = (ROOT / "docs" / "parameters.md").read_text()
    assert all(f"### {title}" in reference for title in titles)
    assert not re.search(r"`|\]\(", listing + shell[task].__doc__)


def test_command_line(vis):
    done = python(
        "-m", "casapurify", "tpolsara", f"vis={vis}", "imagename=007", "imsize=[64,48]", "cell=12arcsec", "scan=1,2~6"
    )
    assert done.returncode == 0 and "Iteration" in done.stderr and "\r" not in done.stderr
    assert fits.getdata("007.model.fits").shape == (1, 3, 48, 64) and Path("007.png").stat().st_size > 1e4
    done = python("-m", "casapurify", "tpurify", vis, "007")
    assert done.returncode and "exists" in done.stderr and "Traceback" not in done.stderr


def test_a_terminal_gets_a_progress_bar(vis):
    screen, terminal = pty.openpty()
    subprocess.run(["stty", "cols", "120", "rows", "30"], stdin=terminal, check=True)
    subprocess.run(
        [sys.executable, "-m", "casapurify", "tpurify", vis, "a", "imsize=64", "cell=12", "niter=9"],
        stderr=terminal,
        check=True,
    )
    shown = os.read(screen, 1 << 16).decode()
    assert "%|" in shown and "Iteration " not in shown


@pytest.mark.parametrize("coverage", ["random", "spiral", "stations", "observation"])
def test_the_simulator_writes_the_direct_fourier_sum(vis, coverage):
    sky = np.zeros((4, 40, 33))
    sky[:, 30, 5] = 1, 0.3, -0.2, 0.1
    fits.writeto("sky.fits", sky)
    np.savetxt("stations", stations(), header="X Y Z")
    options = {"coverage": vis if coverage == "observation" else coverage, "cell": "10arcsec", "chirp": 0.3}
    made = tsimulate("sky.fits", "a.ms", isnr=20, **options)
    with tables.table("a.ms", ack=False) as table, tables.table("a.ms/SPECTRAL_WINDOW", ack=False) as windows:
        wave = fringes(table.getcol("UVW"), windows.getcell("CHAN_FREQ", 0), 110 * ARCSEC, 100 * ARCSEC)
        noise = table.getcol("DATA") - wave * (np.array([RESPONSE[name] for name in CIRCULAR]) @ sky[:, 30, 5])
        assert table.getcol("WEIGHT") == pytest.approx(100, rel=1e-4)
    assert made["sigma"] == pytest.approx(0.1) and noise.real.std() == pytest.approx(0.1, rel=0.05)
    with pytest.raises(CasapurifyError, match="exists"):
        tsimulate("sky.fits", "a.ms", **options)


def test_the_sample_script():
    done = python(ROOT / "tasks" / "image_sample.py", "sample")
    errors = list(map(float, re.findall(r"NRMSE of \w: (\S+)", done.stdout)))
    assert errors[0] < 0.1 and errors[1] < 0.2 and Path("sample.png").exists()
    assert sum(path.stat().st_size for path in (ROOT / "sample_ms").rglob("*")) < 2e6


def test_the_example_of_the_parts_runs(monkeypatch):
    monkeypatch.chdir(ROOT)
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs" / "parts.md").read_text(), re.DOTALL)[1], namespace)
    truth = fits.getdata(ROOT / "sample_ms" / "sky.fits")[:1]
    assert np.linalg.norm(namespace["model"] - truth) < 0.2 * np.linalg.norm(truth)


def test_a_tclean_call_converges_goes_on_and_lists_what_it_ignores(vis, caplog):
    caplog.set_level(logging.INFO)
    call = {"deconvolver": "hogbom", "threshold": "1mJy", "projection": "SIN", "restfreq": [], **GRID}
    tpurify(vis, "a", niter=0, **call)
    summary = tpurify(vis, "a", niter=3, **call)
    assert summary["converged"] and set(summary["ignored"]) == {"deconvolver", "threshold", "niter"}
    assert caplog.text.count("have no meaning here") == 2 and "iteration limit" not in caplog.text


def test_the_users_logging_level_holds(vis, caplog):
    caplog.set_level(logging.WARNING)
    caplog.handler.setLevel(logging.NOTSET)
    summary = tpurify(vis, "a", niter=0, robust=0, **GRID)
    assert [record.getMessage() for record in caplog.records] == summary["warnings"] != []


def test_a_second_run_on_one_name_is_refused_before_it_reads():
    with OutputSet("out/a").claimed(False), pytest.raises(CasapurifyError, match="Another run"):
        tpurify("absent.ms", "out/a")
    assert not Path("out").exists()


def test_the_commands_that_set_up_hosts():
    assert main(["cabs"]) == 0 and "tpolsara" in yaml.safe_load(Path("casapurify_cabs.yml").read_text())["cabs"]
    Path("startup.py").write_text("mine = 1")
    assert main(["setup-casa", "."]) == main(["setup-casa", "."]) == 0
    text = Path("startup.py").read_text()
    namespace = {}
    exec(text, namespace)
    assert namespace["mine"] and namespace["tpurify"].inp and text.count("import install_casa_tasks") == 1
