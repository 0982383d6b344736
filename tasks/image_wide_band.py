"""From a simulated L-band file to maps of the index and the RM: python tasks/image_wide_band.py [IMAGENAME]"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

from casapurify import tpolsara, tsimulate

SKY = Path(__file__).resolve().parent.parent / "sample_ms" / "sky.fits"

imagename = sys.argv[1] if len(sys.argv) > 1 else "out/wide"
Path(imagename).parent.mkdir(parents=True, exist_ok=True)
# The spectrum steepens from the hot spots inwards, and the screen changes from one lobe to the other.
y, x = np.mgrid[-1:1:128j, -1:1:128j]
truth = {"alpha": -1.2 + 0.8 * np.hypot(x, y), "rm": 40 + 90 * x + 20 * np.sin(5 * y)}
paths = {kind: f"{imagename}-true-{kind}.fits" for kind in truth}
for kind, values in truth.items():
    fits.writeto(paths[kind], values, overwrite=True)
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
    alpha=paths["alpha"],
    rm=paths["rm"],
    overwrite=True,
)

summary = tpolsara(f"{imagename}.ms", imagename, imsize=128, cell="1arcsec", overwrite=True)

for kind, values in truth.items():
    found = fits.getdata(summary["outputs"][f"{kind}.fits"])[0, 0]
    error = np.nanmedian(np.abs(found - values))
    print(f"Median departure of {kind}, under the beam, from the true pixels: {error:.2f}")
print(f"The picture is {Path(summary['outputs']['png']).resolve()}")
