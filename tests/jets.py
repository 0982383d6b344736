"""A polarized jet with a self-absorbed core, as round Gaussians whose visibilities are summed directly."""

from dataclasses import dataclass

import numpy as np
from casacore import tables
from truth import LIGHT, observe

MAS = np.pi / 180 / 3600e3
FWHM = np.sqrt(8 * np.log(2))


@dataclass
class Jet:
    """Lengths are in mas, from the jet's base. The core lies `core_shift` downstream at 15 GHz, and moves as 1/ν."""

    places: np.ndarray
    widths: np.ndarray
    fluxes: np.ndarray
    indices: np.ndarray
    fractions: np.ndarray
    angles: np.ndarray
    rms: np.ndarray
    direction: np.ndarray
    core_shift: float

    @classmethod
    def drawn(cls, seed, gradient=True, index_scatter=0.1):
        """Five knots on a smooth flow. With a `gradient`, the RM changes across the jet and along it."""
        random = np.random.default_rng(seed)
        angle = random.uniform(0, 2 * np.pi)
        along, across = np.array([np.sin(angle), np.cos(angle)]), np.array([np.cos(angle), -np.sin(angle)])
        knots = np.array([2.5, 5.0, 8.0, 11.5, 16.0]) * random.uniform(0.85, 1.15, 5)
        flow = np.repeat(np.linspace(1.5, 19, 36), 3)
        distances = np.append(knots, flow)
        sideways = distances * np.append(random.normal(0, 0.06, 5), np.tile([-0.12, 0, 0.12], 36))
        fluxes = np.append(0.5 * random.uniform(0.5, 1.5, 5) / knots, 0.012 / flow)
        indices = -0.7 + index_scatter * (np.append(random.standard_normal(5), 0 * flow) - (distances - 8) / 8)
        return cls(
            places=np.outer(distances, along) + np.outer(sideways, across),
            widths=0.3 + 0.12 * distances,
            fluxes=fluxes,
            indices=indices,
            fractions=np.full(len(fluxes), 0.15),
            angles=np.full(len(fluxes), angle + 0.3),
            rms=150 + gradient * (120 * sideways - 10 * distances),
            direction=along,
            core_shift=random.uniform(0.15, 0.3),
        )

    def core(self, frequency):
        return self.direction * self.core_shift * 15e9 / frequency

    def parts(self, frequency):
        """Places, FWHMs and Stokes I, Q and U, with the core first."""
        ratio, square = frequency / 15e9, (LIGHT / frequency) ** 2
        core_flux = 1.5 * ratio**2.5 * -np.expm1(-((frequency / 7e9) ** -2.6)) / -np.expm1(-((15 / 7) ** -2.6))
        intensity = np.append(core_flux, self.fluxes * ratio**self.indices)
        angles = np.append(self.angles[0], self.angles) + np.append(150, self.rms) * square
        polarized = intensity * np.append(0.02, self.fractions) * np.exp(2j * angles)
        places = np.vstack([self.core(frequency), self.places])
        return places, np.append(0.15 / ratio, self.widths), np.array([intensity, polarized.real, polarized.imag])

    def visibilities(self, u, v, frequency, origin):
        """(Stokes, sample) for u and v in wavelengths, about a phase centre at `origin`."""
        places, widths, stokes = self.parts(frequency)
        uv = np.column_stack([u, v]) * MAS
        taper = np.outer(np.sum(uv**2, axis=1), 2 * (np.pi * widths / FWHM) ** 2)
        return stokes @ np.exp(2j * np.pi * uv @ (places - origin).T - taper).T

    def image(self, frequency, places, beam):
        """(Stokes, …) in Jy/beam at places (…, 2), under a beam of this covariance in mas²."""
        total = 0
        centres, widths, stokes = self.parts(frequency)
        for centre, width, fluxes in zip(centres, widths, stokes.T, strict=True):
            inverse = np.linalg.inv(beam + np.eye(2) * (width / FWHM) ** 2)
            shape = np.exp(-np.einsum("...i,ij,...j", places - centre, inverse, places - centre) / 2)
            total = total + np.multiply.outer(fluxes, shape * np.sqrt(np.linalg.det(beam @ inverse)))
        return total

    def peak(self, frequency, beam):
        """Where self-calibration would put the origin."""
        places = self.core(frequency) + np.outer(np.linspace(-1, 2, 601), self.direction)
        return places[self.image(frequency, places, beam)[0].argmax()]


def beam_of(header):
    """The covariance in mas² of a FITS image's beam."""
    sine, cosine = np.sin(np.radians(header["BPA"])), np.cos(np.radians(header["BPA"]))
    axes = np.array([[sine, cosine], [cosine, -sine]]) * [header["BMAJ"], header["BMIN"]] * 3600e3 / FWHM
    return axes @ axes.T


def places_of(header):
    """(y, x, 2): east and north of each pixel, in mas."""
    east, north = (
        (np.arange(header[f"NAXIS{axis}"]) + 1 - header[f"CRPIX{axis}"]) * header[f"CDELT{axis}"] * 3600e3
        for axis in "12"
    )
    return np.stack(np.meshgrid(east, north), axis=-1)


def vlbi_window(sky, frequency, antennas, has_twin=False, sigma=0.01):
    """The test array's track at 5,000 times its size. `sky` gives I, Q and U from u, v and the frequency.

    With `has_twin`, the second station stands 300 m from the first.
    """
    window = observe({(0, 0): (0, 0, 0, 0)}, sigma=sigma, channels=1, antennas=antennas, seed=int(frequency / 1e8))
    window.frequencies = np.array([frequency])
    window.uvw *= 5000
    if has_twin:
        twin = np.repeat(window.uvw[(window.first == 0) & (window.second == 1)], antennas * (antennas - 1) // 2, axis=0)
        window.uvw += (
            twin * (1 - 300 / np.linalg.norm(twin[0])) * (1.0 * (window.first == 1) - (window.second == 1))[:, None]
        )
    i, q, u = sky(*window.uvw[:, :2].T * frequency / LIGHT, frequency)
    window.data[:, 0] += np.column_stack([i, q + 1j * u, q - 1j * u, i])
    return window


def across_the_earth(vis):
    """Spread a Measurement Set's stations, so that it is one of VLBI."""
    with tables.table(f"{vis}/ANTENNA", readonly=False, ack=False) as table:
        places = table.getcol("POSITION")
        places += 2000 * (places - places.mean(axis=0))
        table.putcol("POSITION", 6.372e6 * places / np.linalg.norm(places, axis=1, keepdims=True))
    return vis
