"""From a simulated file with two Faraday screens to a map of each: python tasks/image_faraday_depths.py [IMAGENAME]"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

from casapurify import tplot, tpolsara, tsimulate

SKY = Path(__file__).resolve().parent.parent / "sample_ms" / "sky.fits"

imagename = sys.argv[1] if len(sys.argv) > 1 else "out/depths"
Path(imagename).parent.mkdir(parents=True, exist_ok=True)
tsimulate(
    SKY,
    f"{imagename}.ms",
    coverage="spiral",
    frequency="1.02GHz",
    chanwidth="40MHz",
    nchan=25,
    duration="8h",
    integration="20min",
    sigma=0.04,
    alpha=-0.8,
    rm=60,
    rm2=-90,
    rm2share=0.3,
    overwrite=True,
)

summary = tpolsara(f"{imagename}.ms", imagename, imsize=128, cell="1arcsec", faradaycube=True, overwrite=True)

print(f"The extended emission has {summary['faraday']['screens']} screens")
for kind in ("rm1", "rm2"):
    print(f"The median of {kind} is {np.nanmedian(fits.getdata(summary['outputs'][f'{kind}.fits'])):.1f} rad/m²")
tplot(imagename, f"{imagename}-ndepths.png", show="ndepths")
