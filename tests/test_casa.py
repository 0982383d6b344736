"""Against real CASA, each in a process of its own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from signal_chains import column, through
from truth import CIRCULAR, GRID, LINEAR, python, write_ms

from casapurify import tpolsara, tpurify

SAMPLE = ROOT / "sample_ms" / "sample.ms"
pytestmark = pytest.mark.usefixtures("casa_config")


def run(script, *arguments):
    Path("script.py").write_text(script)
    done = python("script.py", *arguments)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_dirty_images_and_beams_agree_with_tclean(observed):
    script = """
import sys, numpy as np, casatasks, casapurify
from casacore.images import image
for n, options in enumerate([
    {}, {"weighting": "briggs", "robust": 0.0},
    {"weighting": "uniform", "uvtaper": ["10klambda", "30klambda", "30deg"]},
    {"phasecenter": "J2000 10h08m00.3 +07d30m20", "spw": "0:5~20;30~40", "antenna": "0,2~9&7,8,20~25"},
]):
    common = dict(vis=sys.argv[1], imsize=128, cell="0.4arcsec", stokes="IQUV", niter=0, **options)
    casatasks.tclean(imagename=f"casa{n}", pblimit=-1e-4, **common)
    casapurify.tpurify(imagename=f"ours{n}", **common)
    for kind in ("residual", "psf"):
        reference = image(f"casa{n}.{kind}").getdata()[0]
        ours = image(f"ours{n}.{kind}").getdata()[0]
        error = abs(reference - ours)[:, 32:96, 32:96].max((1, 2)) / abs(reference).max((1, 2))
        assert (error < 0.01).all(), (options, kind, error)
    beam = casatasks.imhead(f"ours{n}.image", mode="get", hdkey="beammajor")
    reference = image(f"casa{n}.psf").imageinfo()
    reference = reference.get("restoringbeam") or reference["perplanebeams"]["*0"]
    assert abs(beam["value"] / reference["major"]["value"] - 1) < 0.03
"""
    run(script, observed("vla"))


def test_an_imported_eht_file_gives_the_same_ring(observed):
    script = """
import sys, casatasks, casapurify
casatasks.importuvfits(sys.argv[1], "eht.ms")
for n, vis in enumerate((sys.argv[1], "eht.ms")):
    casapurify.tpolsara(vis, f"m87-{n}", imsize=64, cell="2uas", uvrange=">0.1Glambda", antenna="AA,AP,AZ,LM,PV")
first, second = (casapurify.tmeasure(f"m87-{n}.model", blur="5uas") for n in (0, 1))
assert all(abs(first[key] / second[key] - 1) < 0.01 for key in ("diameter", "orientation", "flux", "beta2_phase"))
"""
    run(script, observed("eht-m87-apr11-lo.uvfits"))


@pytest.mark.parametrize(
    "imports", ["import casatasks; from casapurify import *", "from casapurify import *; import casatasks"]
)
def test_casa_reads_our_images_and_we_read_its_uvfits(imports):
    script = f"""
{imports}
import sys, numpy as np
from astropy.io import fits
ours = tpolsara(sys.argv[1], "a", imsize=128, cell="1arcsec", niter=20)
for path in ("a.image", "a.image.fits"):
    head = casatasks.imhead(path, mode="list")
    assert head["bunit"] == "Jy/beam" and head["equinox"] == "J2000"
    assert np.allclose([head["crval1"] % (2 * np.pi), head["crval2"]], np.radians([180, 45]))
    assert np.isclose(head["beammajor"]["value"], ours["beam"]["major"]["value"])
    assert np.isclose(casatasks.imstat(path, stokes="I")["max"][0], ours["peak"]["I"])
casatasks.immath("a.image", mode="lpoli", outfile="casa.poli")
casatasks.exportfits("casa.poli", "casa.fits")
assert np.allclose(fits.getdata("casa.fits").squeeze(), fits.getdata("a.poli.fits").squeeze(), atol=1e-6)
assert casatasks.imstat("a.pola")["npts"][0] == np.isfinite(fits.getdata("a.pola.fits")).sum()
cube = tpurify(sys.argv[1], "cube", imsize=128, cell="1arcsec", niter=0, specmode="cube", stokes="IV")
for path in ("cube.image", "cube.image.fits"):
    beam = casatasks.imhead(path)["perplanebeams"]["beams"]["*1"]["*0"]
    assert np.isclose(beam["major"]["value"], cube["channels"][1]["beam"]["major"]["value"])
casatasks.exportuvfits(sys.argv[1], "sample.uvfits", datacolumn="data")
tpurify("sample.uvfits", "exported", imsize=128, cell="1arcsec", niter=0, specmode="cube", stokes="IV")
assert np.allclose(fits.getdata("exported.image.fits"), fits.getdata("cube.image.fits"), atol=1e-4)
"""
    run(script, shutil.copytree(SAMPLE, "sample.ms"))


def test_gaincal_runs_on_our_model_in_the_reduction_script():
    done = python(
        ROOT / "tasks" / "reduce_connected_array.py", shutil.copytree(SAMPLE, "sample.ms"), "out/a", 128, "1arcsec"
    )
    assert done.returncode == 0, done.stderr[-3000:]
    script = """
import numpy as np
from casacore.tables import table
solved = table("out/a.phases")
assert solved.getcol("FLAG").mean() < 0.2 and np.angle(solved.getcol("CPARAM")[~solved.getcol("FLAG")]).std() < 0.05
"""
    run(script)


def test_inp_go_default_and_tget_in_the_real_shell():
    Path("session.py").write_text(f"""
for task in (tpurify, tpolsara):
    default(task)
    vis, imagename, imsize, cell, niter = {str(SAMPLE)!r}, task.__name__, 128, "1arcsec", 6
    inp()
    go()
default(tpurify)
assert "imagename" not in globals()
tget(tpurify)
imagename = imagename + "-again"
assert len(repr(go())) < 400
""")
    assert python("-m", "casapurify", "setup-casa").returncode == 0
    options = ["--nogui", "--nologger", "--agg", "--logfile", "casa.log"]
    done = python("-m", "casashell", *options, "-c", "session.py")
    assert "# tpolsara -- " in done.stdout and "constraint" in done.stdout, done.stdout + done.stderr
    assert "# Data selection --" in done.stdout
    for name in ("tpurify", "tpolsara", "tpurify-again"):
        assert json.loads(Path(f"{name}.summary.json").read_text())["iterdone"] == 6
    assert "tpolsara::" in Path("casa.log").read_text() and "did not converge" in Path("casa.log").read_text()


def test_tutorial_calls_run_with_only_the_name_changed(observed):
    done = python(ROOT / "tests" / "tclean_calls.py", shutil.copytree(SAMPLE, "sample.ms"), observed("alma"))
    assert done.returncode == 0, done.stderr[-3000:]


def test_every_parameter_of_tclean_is_sorted_and_casas_own_files_give_the_same_image():
    script = """
import inspect, sys, numpy as np, casatasks as casa
from astropy.io import fits
from casapurify import tpurify
from casapurify.interface import tclean
reference = inspect.signature(casa.tclean.__call__).parameters
ours = inspect.signature(tpurify).parameters
assert not set(reference) - set(ours) - set(tclean.NAMES) and not set(ours) & set(tclean.NAMES)
vis = sys.argv[1]
centre = "J2000 12h00m00 +45d00m00"
defaults = {name: parameter.default for name, parameter in reference.items()}
tpurify(**{**defaults, "vis": vis, "imagename": "defaults"})
casa.split(vis, "split.ms", datacolumn="data")
casa.mstransform(vis, "multi.ms", datacolumn="data", createmms=True, numsubms=2, separationaxis="baseline")
for k in (0, 1):
    casa.split(vis, f"{k}.ms", datacolumn="data", spw=f"0:{k}")
casa.concat(["1.ms", "0.ms"], "concat.ms")
casa.phaseshift(vis, "shifted.ms", datacolumn="data", phasecenter="J2000 12h00m02 +45d00m15")
images = []
for path in (vis, "split.ms", "multi.ms", "concat.ms", "shifted.ms"):
    tpurify(path, "a", imsize=128, cell=1, stokes="IQUV", niter=0, phasecenter=centre, overwrite=True)
    images.append(fits.getdata("a.image.fits"))
    assert abs(images[-1] - images[0]).max() < 2e-3 * images[0].max(), path
"""
    run(script, shutil.copytree(SAMPLE, "sample.ms"))


def test_applycal_with_our_tables_gives_our_calibrated_data():
    cases = {
        "circular": ("GKBD", CIRCULAR, {"selfcal": "auto"}),
        "linear": ("GKBD", LINEAR, {"selfcal": "auto"}),
        "diagonal": ("GKB", CIRCULAR, {"selfcal": "auto"}),
        "intervals": ("G", CIRCULAR, {"selfcal": "p"}),
    }
    caltables = {}
    for name, (terms, correlations, options) in cases.items():
        vis = write_ms(f"{name}.ms", through(terms, correlations)[0])
        caltables[name] = tpolsara(vis, name, outputvis=f"{name}.out", niter=48, **options, **GRID)["caltables"]
    assert [len(paths) for paths in caltables.values()] == [2, 2, 3, 1]
    run(f"import casatasks\nfor name, paths in {caltables}.items(): casatasks.applycal(name + '.ms', gaintable=paths)")
    for name in cases:
        np.testing.assert_allclose(column(f"{name}.ms", "CORRECTED_DATA"), column(f"{name}.out"), atol=1e-5)


def test_gaintable_with_casas_tables_gives_its_corrected_data():
    vis = write_ms("a.ms", through("GKBDX", sky={(32, 32): (1, 0.1, 0, 0)}, frame="feeds")[0])
    script = """
import casatasks as casa, shutil
casa.setjy("a.ms", standard="manual", fluxdensity=[1, 0.1, 0, 0], usescratch=True)
common = dict(vis="a.ms", refant="A0", combine="scan", parang=True)
casa.gaincal(caltable="K", gaintype="K", **common)
casa.gaincal(caltable="G", gaintable=["K"], **{**common, "combine": ""})
casa.bandpass(caltable="B", gaintable=["K", "G"], **common)
del common["parang"]
casa.polcal(caltable="X", poltype="Xf", gaintable=["K", "G", "B"], **common)
casa.polcal(caltable="D", poltype="Df", gaintable=["K", "G", "B", "X"], **common)
shutil.copytree("a.ms", "turned.ms")
casa.applycal("a.ms", gaintable=list("GKBDX"))
casa.applycal("turned.ms", gaintable=list("GKBDX"), parang=True)
"""
    run(script)
    options = {"gaintable": list("XDGKB"), "datacolumn": "data", "niter": 0, "overwrite": True, **GRID}
    tpurify(vis, "a", outputvis="b.ms", **options)
    np.testing.assert_allclose(column("b.ms"), column("a.ms", "CORRECTED_DATA"), atol=1e-5)
    # CASA's parallactic angle has the geocentric latitude.
    tpurify(vis, "a", outputvis="b.ms", parang=True, **options)
    np.testing.assert_allclose(column("b.ms"), column("turned.ms", "CORRECTED_DATA"), atol=0.01)
