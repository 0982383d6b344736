"""Maps made from Q and U."""

from collections.abc import Sequence

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED

# |P| of pure noise is Rayleigh distributed: it passes 4σ in one beam in 3000.
POLARIZED_SIGMAS = 4.0
INTENSITY_SIGMAS = 5.0


def polarization_maps(image: Array, stokes: str, noise: Array) -> dict[str, Array]:
    """poli, pola and, with I, polf from a restored cube (channel, Stokes, y, x) and its noise (channel, Stokes).

    poli is √(Q² + U²), not debiased. The EVPA is ½ atan2(U, Q) in degrees from north through east.
    """
    q, u = (image[:, [stokes.index(name)]] for name in "QU")
    sigma = {name: noise[:, [index], None, None] for index, name in enumerate(stokes)}
    intensity = np.hypot(q, u)
    detected = intensity > POLARIZED_SIGMAS * np.maximum(sigma["Q"], sigma["U"])
    maps = {"poli": intensity}
    if "I" in stokes:
        total = image[:, [stokes.index("I")]]
        bright = detected & (total > INTENSITY_SIGMAS * sigma["I"])
        maps["polf"] = intensity / np.where(bright, total, np.nan)
    maps["pola"] = np.where(detected, np.degrees(np.arctan2(u, q)) / 2, np.nan)
    return maps


def rotation_measure(image: Array, stokes: str, noise: Array, frequencies: Sequence[float]) -> dict[str, Array]:
    """rm in rad/m² and pola0, the EVPA at zero wavelength in degrees, each (1, 1, y, x).

    The peak of the Faraday spectrum Σ w·P·exp(−2i·RM·λ²) (Brentjens & de Bruyn 2005) is found on a grid,
    out to the RM that turns the EVPA by 90° between neighbouring channels, and refined by Newton's method.
    """
    q, u = stokes.index("Q"), stokes.index("U")
    good = np.isfinite(noise[:, q])
    squares = (LIGHT_SPEED / np.asarray(frequencies)[good]) ** 2
    sigma = np.maximum(np.maximum(noise[good, q], noise[good, u]), 1e-30).astype(float)
    weights = (sigma.min() / sigma) ** 2
    weights /= weights.sum()
    polarized = np.nan_to_num(image[good, q] + 1j * image[good, u]) * weights[:, None, None]
    # The search over RM adds trials, so the cut is one sigma above a single map's.
    cut = (POLARIZED_SIGMAS + 1) * np.sqrt(np.sum((weights * sigma) ** 2))
    candidates = np.abs(polarized).sum(axis=0) > cut
    spectra, offsets = polarized[:, candidates], squares - weights @ squares
    limit, step = np.pi / 2 / np.median(np.diff(np.sort(squares))), 0.4 / np.ptp(squares)
    depth, height = np.zeros((2, spectra.shape[1]))
    # From the smallest |RM| outward, so that of two aliases the smaller wins.
    for trial in sorted(np.arange(-int(limit / step), int(limit / step) + 1) * step, key=abs):
        strength = np.abs(np.exp(-2j * trial * offsets) @ spectra)
        depth, height = np.where(
            strength > height * (1 + 1e-6), [np.full_like(depth, trial), strength], [depth, height]
        )
    for _ in range(4):
        turned = spectra * np.exp(-2j * np.outer(offsets, depth))
        value, slope, bend = (((-2j * offsets) ** order) @ turned for order in range(3))
        curvature = np.minimum((value.conj() * bend).real + np.abs(slope) ** 2, -1e-300)
        depth -= np.clip((value.conj() * slope).real / curvature, -step, step)
    peak = np.sum(spectra * np.exp(-2j * np.outer(squares, depth)), axis=0)
    maps = np.full((2, *candidates.shape), np.nan, np.float32)
    maps[:, candidates] = np.where(np.abs(peak) > cut, [depth, np.degrees(np.angle(peak)) / 2], np.nan)
    return {"rm": maps[0][None, None], "pola0": maps[1][None, None]}
