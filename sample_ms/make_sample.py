"""Remake sky.fits and sample.ms beside this script: a polarized double radio galaxy, seen by 18 dishes."""

from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from casapurify import tsimulate

HERE = Path(__file__).resolve().parent
SIZE = 128

y, x = np.mgrid[:SIZE, :SIZE] - SIZE // 2
# In pixels, along the galaxy's axis and across it. The axis bends in a gentle S.
along = 0.88 * x + 0.48 * y
across = 0.88 * y - 0.48 * x - 5 * np.sin(along / 16)


def blob(middle: float, length: float, width: float) -> np.ndarray:
    """Draw a Gaussian on the galaxy's axis, at `middle` pixels from the core."""
    return np.exp(-(((along - middle) / length) ** 2) - (across / width) ** 2)


texture = gaussian_filter(np.random.default_rng(4).standard_normal((SIZE, SIZE)), 2.2)
smooth_lobes = blob(middle=34, length=13, width=10) ** 1.5 + 0.8 * blob(middle=-33, length=14, width=11) ** 1.5
lobes = smooth_lobes * np.exp(0.35 * texture / texture.std())
hot_spots = 2.5 * blob(middle=45, length=2.2, width=3) + 1.8 * blob(middle=-45, length=2.5, width=2.5)
jet = 0.6 * blob(middle=16, length=12, width=1.3)
core = 9 * blob(middle=0, length=0.9, width=0.9)
extended = lobes + (hot_spots + jet)
intensity = 0.004 * (extended + core)

# The magnetic field wraps the lobes, so the electric vector points out of them, and more so at their rims.
slope_y, slope_x = np.gradient(gaussian_filter(extended, 3))
direction = np.exp(2j * np.arctan2(-slope_x, slope_y))
fraction = 0.45 * np.tanh(3 * np.hypot(slope_x, slope_y) / gaussian_filter(extended + 1e-3, 3))
polarized = intensity * fraction * direction * (1 - blob(middle=0, length=3, width=3))  # The core is unpolarized.

header = fits.Header({"BUNIT": "Jy/pixel", "RADESYS": "FK5", "EQUINOX": 2000.0})
axes = [("RA---SIN", 180.0, -1 / 3600, 65), ("DEC--SIN", 45.0, 1 / 3600, 65), ("STOKES", 1, 1, 1)]
for axis, (kind, value, step, pixel) in enumerate(axes, start=1):
    header.update({f"CTYPE{axis}": kind, f"CRVAL{axis}": value, f"CDELT{axis}": step, f"CRPIX{axis}": pixel})
fits.writeto(HERE / "sky.fits", np.array([intensity, polarized.real, polarized.imag], "f4"), header, overwrite=True)

tsimulate(
    HERE / "sky.fits",
    HERE / "sample.ms",
    coverage="spiral",
    duration="9h",
    integration="20min",
    frequency="1.4GHz",
    nchan=2,
    chanwidth="100MHz",
    sigma=0.004,
    overwrite=True,
)
