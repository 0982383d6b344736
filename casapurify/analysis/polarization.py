"""Maps made from Q and U."""

from collections.abc import Mapping, Sequence

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.grid import LIGHT_SPEED

# |P| of pure noise is Rayleigh distributed: it passes 4σ in one beam in 3000.
POLARIZED_SIGMAS = 4.0
# The fraction |P|/I is blank where I is fainter than this, in σ.
INTENSITY_SIGMAS = 5.0
# In σ: the flux of a known source or region counts as detected from here.
DETECTED_SIGMAS = 3.0
# An RM needs this many channels.
FEWEST_RM_CHANNELS = 3
# The search on a grid ends near the peak, so a few of Newton's steps are enough.
_NEWTON_STEPS = 4


def polarization_maps(image: Array, stokes: str, noise: Array) -> dict[str, Array]:
    """poli, pola and, with I, polf from a restored cube (channel, Stokes, y, x) and its noise (channel, Stokes).

    poli is √(Q² + U²), not debiased. The EVPA is ½ atan2(U, Q) in degrees from north through east.
    """
    q = image[:, [stokes.index("Q")]]
    u = image[:, [stokes.index("U")]]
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


def linear_polarization(fluxes: Mapping[str, Array]) -> dict[str, Array]:
    """P in Jy, its FRACTION of I and the EVPA in degrees, each with its error, from Q, U, E_Q, E_U and perhaps I.

    With p = √(Q² + U²) and the noise b across its direction, P = p − b²(1 − exp(−p²/b²)) / 2p, which is nearly free of
    bias and never negative (Plaszczynski et al. 2014). The EVPA is NaN unless p is detected, and the fraction
    unless I is.
    """
    q, u, q_error, u_error = (np.asarray(fluxes[name], float) for name in ("Q", "U", "E_Q", "E_U"))
    biased, angle = np.maximum(np.hypot(q, u), 1e-100), np.arctan2(u, q)
    along = np.hypot(q_error * np.cos(angle), u_error * np.sin(angle))
    across = np.hypot(q_error * np.sin(angle), u_error * np.cos(angle))
    # Fluxes that were given have no errors, and no bias.
    variance = np.nan_to_num(across) ** 2 + 1e-100
    polarized = biased + variance * np.expm1(-(biased**2) / variance) / (2 * biased)
    shown = np.where(biased <= DETECTED_SIGMAS * along, np.nan, biased)
    found = {"P": polarized, "E_P": along}
    if "I" in fluxes:
        total = np.where(fluxes["I"] <= DETECTED_SIGMAS * np.nan_to_num(fluxes["E_I"]), np.nan, fluxes["I"])
        found |= {
            "FRACTION": polarized / total,
            "E_FRACTION": np.hypot(along, polarized / total * fluxes["E_I"]) / total,
        }
    evpa = np.where(np.isnan(shown), np.nan, np.degrees(angle) / 2)
    return found | {"EVPA": evpa, "E_EVPA": np.degrees(across / shown) / 2}


def rotation_measure(image: Array, stokes: str, noise: Array, frequencies: Sequence[float]) -> dict[str, Array]:
    """rm in rad/m² and pola0, the EVPA at zero wavelength in degrees, each (1, 1, y, x).

    The peak of the Faraday spectrum Σ w·P·exp(−2i·RM·λ²) (Brentjens & de Bruyn 2005) is found on a grid,
    out to the RM that turns the EVPA by 90° between neighbouring channels, and refined by Newton's method.
    """
    q = stokes.index("Q")
    u = stokes.index("U")
    has_data = np.isfinite(noise[:, q])
    lambda_squared = (LIGHT_SPEED / np.asarray(frequencies)[has_data]) ** 2
    sigma = np.maximum(np.maximum(noise[has_data, q], noise[has_data, u]), 1e-30).astype(float)
    weights = (sigma.min() / sigma) ** 2
    weights /= weights.sum()
    weighted = np.nan_to_num(image[has_data, q] + 1j * image[has_data, u]) * weights[:, None, None]
    # The search over RM adds trials, so the threshold is one sigma above a single map's.
    threshold = (POLARIZED_SIGMAS + 1) * np.sqrt(np.sum((weights * sigma) ** 2))
    # No RM can give a pixel a higher peak than the sum of its amplitudes.
    candidates = np.abs(weighted).sum(axis=0) > threshold
    spectra = weighted[:, candidates]

    offsets = lambda_squared - weights @ lambda_squared
    largest_rm = np.pi / 2 / np.median(np.diff(np.sort(lambda_squared)))
    step = 0.4 / np.ptp(lambda_squared)
    rm = _refine_peaks(spectra, offsets, _search_peaks(spectra, offsets, largest_rm, step), step)

    peak = np.sum(spectra * np.exp(-2j * np.outer(lambda_squared, rm)), axis=0)
    maps = {}
    for kind, values in (("rm", rm), ("pola0", np.degrees(np.angle(peak)) / 2)):
        maps[kind] = np.full((1, 1, *candidates.shape), np.nan, np.float32)
        maps[kind][0, 0, candidates] = np.where(np.abs(peak) > threshold, values, np.nan)
    return maps


def _search_peaks(spectra: Array, offsets: Array, largest_rm: float, step: float) -> Array:
    """For each weighted spectrum (channel, pixel), the multiple of `step` at which |F(RM)| is highest.

    `offsets` is each channel's λ² less the weighted mean, in m².
    """
    best_rm = np.zeros(spectra.shape[1])
    best_amplitude = np.zeros(spectra.shape[1])
    reach = int(largest_rm / step)
    # From the smallest |RM| outward, so that of two aliases the smaller wins.
    for trial in sorted(np.arange(-reach, reach + 1) * step, key=abs):
        amplitude = np.abs(np.exp(-2j * trial * offsets) @ spectra)
        is_better = amplitude > best_amplitude * (1 + 1e-6)
        best_rm[is_better] = trial
        best_amplitude[is_better] = amplitude[is_better]
    return best_rm


def _refine_peaks(spectra: Array, offsets: Array, rm: Array, longest_step: float) -> Array:
    """Newton's method on ½|F|², whose derivatives in RM are Re(F̄·F′) and Re(F̄·F″) + |F′|²."""
    phase_rates = -2j * offsets
    for _ in range(_NEWTON_STEPS):
        derotated = spectra * np.exp(np.outer(phase_rates, rm))
        value = derotated.sum(axis=0)
        first_derivative = phase_rates @ derotated
        second_derivative = phase_rates**2 @ derotated
        slope = (value.conj() * first_derivative).real
        curvature = (value.conj() * second_derivative).real + np.abs(first_derivative) ** 2
        # Where the curvature is not negative, this takes the longest step uphill.
        rm = rm - np.clip(slope / np.minimum(curvature, -1e-300), -longest_step, longest_step)
    return rm
