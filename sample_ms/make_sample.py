"""Remake sky.fits and sample.ms beside this script: a polarized double radio galaxy, seen by 18 dishes."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from casapurify import tsimulate

HERE = Path(__file__).resolve().parent
SIZE = 128

y, x = np.mgrid[:SIZE, :SIZE] - SIZE // 2
along, across = 0.88 * x + 0.48 * y, 0.88 * y - 0.48 * x
across = across - 5 * np.sin(along / 16)


def blob(middle, length, width):
    return np.exp(-(((along - middle) / length) ** 2) - (across / width) ** 2)


texture = gaussian_filter(np.random.default_rng(4).standard_normal((SIZE, SIZE)), 2.2)
lobes = (blob(34, 13, 10) ** 1.5 + 0.8 * blob(-33, 14, 11) ** 1.5) * np.exp(0.35 * texture / texture.std())
compact = 2.5 * blob(45, 2.2, 3) + 1.8 * blob(-45, 2.5, 2.5) + 0.6 * blob(16, 12, 1.3)
intensity = 0.004 * (lobes + compact + 9 * blob(0, 0.9, 0.9))

# The magnetic field wraps the lobes, so the electric vector points out of them, and more so at their rims.
slope_y, slope_x = np.gradient(gaussian_filter(lobes + compact, 3))
direction = np.exp(2j * np.arctan2(-slope_x, slope_y))
fraction = 0.45 * np.tanh(3 * np.hypot(slope_x, slope_y) / gaussian_filter(lobes + compact + 1e-3, 3))
polarized = intensity * fraction * direction * (1 - blob(0, 3, 3))

header = fits.Header({"BUNIT": "Jy/pixel", "RADESYS": "FK5", "EQUINOX": 2000.0})
for axis, (kind, value, step, pixel) in enumerate(
    [("RA---SIN", 180.0, -1 / 3600, 65), ("DEC--SIN", 45.0, 1 / 3600, 65), ("STOKES", 1, 1, 1)], start=1
):
    header.update({f"CTYPE{axis}": kind, f"CRVAL{axis}": value, f"CDELT{axis}": step, f"CRPIX{axis}": pixel})
fits.writeto(HERE / "sky.fits", np.array([intensity, polarized.real, polarized.imag], "f4"), header, overwrite=True)

tsimulate(
    HERE / "sky.fits", HERE / "sample.ms", coverage="spiral", duration="9h", integration="20min", frequency="1.4GHz",
    nchan=2, chanwidth="100MHz", sigma=0.004, overwrite=True,
)  # fmt: skip
