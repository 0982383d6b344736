"""Calls in the styles of CASA's tutorials, with the task's name changed: python tclean_calls.py VLA.ms ALMA.ms"""

import sys

import numpy as np
from casatasks import applycal, gaincal, imhead, immath, immoments, impbcor, imstat, listobs, split

from casapurify import tpolsara, tpurify

vla, alma = sys.argv[1:]
listobs(vla)
grid = {"imsize": [128, 128], "cell": ["1arcsec"]}


def corrected(name):
    impbcor(imagename=f"{name}.image", pbimage=f"{name}.pb", outfile=f"{name}.flat", overwrite=True)
    ratio = imstat(f"{name}.flat")["max"][0] / imstat(f"{name}.image")["max"][0]
    assert 0.99 < ratio < 5 and imstat(f"{name}.sumwt")["max"][0] > 0 and imstat(f"{name}.mask")["max"][0] == 1


# VLA continuum, dirty and then deep under one name.
for niter in (0, 20000):
    tpurify(
        vis=vla, imagename="continuum", field="", spw="", specmode="mfs", niter=niter, gain=0.1, threshold="0.1mJy",
        gridder="standard", deconvolver="multiscale", scales=[0, 5, 15], smallscalebias=0.9, interactive=False,
        stokes="I", weighting="briggs", robust=0.5, pbcor=False, savemodel="none", **grid,
    )  # fmt: skip
corrected("continuum")
assert imstat("continuum.residual")["rms"][0] < 0.01 * imstat("continuum.image")["max"][0]

# A wide field with a mask.
tpurify(
    vis=vla, imagename="wide", gridder="wproject", wprojplanes=-1, pblimit=-0.01, niter=1000, cycleniter=100,
    usemask="user", mask="circle[[64pix, 64pix], 60pix]", deconvolver="clark", weighting="superuniform", **grid,
)  # fmt: skip
corrected("wide")

# Polarization.
tpolsara(
    vis=vla, imagename="pol", stokes="IQUV", deconvolver="clarkstokes", niter=500, threshold="1mJy", uvtaper=[],
    restoringbeam="common", pbcor=True, interactive=0, **grid,
)  # fmt: skip
immath(imagename="pol.image", mode="lpoli", outfile="pol.P")
assert 0 < imstat("pol.P")["max"][0] < imstat("pol.image.pbcor", stokes="I")["max"][0]

# A self-calibration loop.
split(vla, "self.ms", datacolumn="data")
for turn, solint in enumerate(("inf", "int")):
    call = {"vis": "self.ms", "imagename": f"self{turn}", "deconvolver": "hogbom", "weighting": "natural", **grid}
    tpurify(niter=100, usemask="pb", pbmask=0.2, nsigma=3.0, savemodel="virtual", **call)
    tpurify(niter=0, calcres=False, calcpsf=False, savemodel="modelcolumn", **call)
    gaincal("self.ms", f"phases{turn}", gaintype="T", calmode="p", solint=solint)
    applycal("self.ms", gaintable=[f"phases{turn}"], calwt=False, applymode="calonly")
assert imstat("self1.residual")["rms"][0] < 1.1 * imstat("self0.residual")["rms"][0]

# A VLA line cube in velocity.
tpurify(
    vis=vla, imagename="hi", specmode="cube", restfreq="1420.405752MHz", outframe="BARY", veltype="radio", nchan=2,
    start="-16799km/s", width="21106km/s", threshold="2mJy", niter=10000, perchanweightdensity=True, **grid,
)  # fmt: skip
immoments("hi.image", moments=[0], outfile="hi.mom0")
assert imhead("hi.image", mode="get", hdkey="reffreqtype") == "BARY" and imstat("hi.mom0")["max"][0] > 0

# ALMA continuum with auto-masking.
small = {"vis": alma, "field": "2", "imsize": 96, "cell": "0.5arcsec"}
tpurify(
    imagename="alma", specmode="mfs", deconvolver="hogbom", usemask="auto-multithresh", sidelobethreshold=2.0,
    noisethreshold=4.25, minbeamfrac=0.3, lownoisethreshold=1.5, negativethreshold=0.0, fastnoise=False, verbose=True,
    niter=100000, threshold="0.5mJy", weighting="briggs", robust=0.5, pbcor=True, parallel=False, **small,
)  # fmt: skip
corrected("alma")

# The ALMA pipeline's cube.
tpurify(
    imagename="line", datacolumn="data", phasecenter=2, stokes="I", specmode="cube", nchan=3, start=1, width=2,
    outframe="LSRK", perchanweightdensity=True, gridder="standard", mosweight=False, usepointing=False, pblimit=0.2,
    deconvolver="hogbom", restoration=True, restoringbeam="common", pbcor=True, weighting="briggsbwtaper", robust=0.5,
    npixels=0, niter=50, threshold="0.0mJy", nsigma=0.0, interactive=0, restart=True, fullsummary=False, **small,
)  # fmt: skip
corrected("line")
assert np.array_equal(imhead("line.image")["shape"], [96, 96, 1, 3])

# A tapered image from an earlier one's model and mask.
tpurify(
    imagename="taper", uvtaper=["2arcsec"], mask="alma.mask", startmodel="alma.model", niter=200, gain=0.05,
    cyclefactor=1.5, selectdata=True, uvrange=">5m", **small,
)  # fmt: skip
corrected("taper")
