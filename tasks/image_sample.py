"""Image the sample and compare it with its true sky: python tasks/image_sample.py [IMAGENAME]"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits

from casapurify import tpolsara

SAMPLE = Path(__file__).resolve().parent.parent / "sample_ms"

imagename = sys.argv[1] if len(sys.argv) > 1 else "out/sample"
summary = tpolsara(SAMPLE / "sample.ms", imagename, imsize=128, cell="1arcsec", overwrite=True)

model = fits.getdata(summary["outputs"]["model.fits"])[0]
truth = fits.getdata(SAMPLE / "sky.fits")
for name, planes in (("I", slice(1)), ("P", slice(1, 3))):
    print(f"NRMSE of {name}: {np.linalg.norm(model[planes] - truth[planes]) / np.linalg.norm(truth[planes]):.3f}")
print(f"The picture is {Path(summary['outputs']['png']).resolve()}")
