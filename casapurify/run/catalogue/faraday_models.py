"""The columns of the source list that give each compact source's structure in Faraday depth."""

import numpy as np

from casapurify.core.arrays import Array
from casapurify.run.catalogue.entry import Entry
from casapurify.sky.band import Band
from casapurify.spectra.qu_fitting import DISPERSION, SLAB, FaradayFit, Spectrum, fit_spectra

_WIDTHS = {SLAB: "THICKNESS", DISPERSION: "DISPERSION"}
_VALUES = (*(f"{name}{rank}" for rank in (1, 2) for name in ("RM", "FRACTION", "EVPA")), *_WIDTHS.values())


def faraday_columns(
    entries: list[Entry], spectra: dict[str, Array], band: Band, limits: tuple[float, float]
) -> dict[str, Array]:
    """They are fitted to the table of measured `spectra`. A source that has no fit has no name, and NaN."""
    rows = [row for row in np.unique(spectra.get("SOURCE", [])).tolist() if entries[row].patch is None]
    fits = fit_spectra([_spectrum(spectra, row, band) for row in rows], limits)
    models = [""] * len(entries)
    names = ("EVIDENCE", *(f"{start}{name}" for name in _VALUES for start in ("", "E_")))
    columns = {name: np.full(len(entries), np.nan) for name in names}
    for row, fit in zip(rows, fits, strict=True):
        if fit:
            models[row], columns["EVIDENCE"][row] = fit.model, fit.evidence
            for name, (value, error) in _values(fit).items():
                columns[name][row], columns[f"E_{name}"][row] = value, error
    return {"FARADAY": np.array(models, str), **columns}


def _spectrum(table: dict[str, Array], row: int, band: Band) -> Spectrum:
    own = {name: column[table["SOURCE"] == row] for name, column in table.items()}
    channels = np.minimum(np.searchsorted(band.frequencies, own["FREQ"]), len(band.frequencies) - 1)
    q, u, intensity, weights = by_channel = np.zeros((4, len(band.frequencies)))
    by_channel[:, channels] = own["Q"], own["U"], own["MODEL_I"], 2 / (own["E_Q"] ** 2 + own["E_U"] ** 2)
    return Spectrum(band, q + 1j * u, intensity, weights)


def _values(fit: FaradayFit) -> dict[str, tuple[float, float]]:
    """The mean and the deviation of each one's posterior, with the brighter screen first."""
    posterior, best = fit.posterior, fit.best
    values = posterior.values
    found = {_WIDTHS[fit.model]: posterior.moments(values.width)} if fit.model in _WIDTHS else {}
    for rank, screen in enumerate(np.argsort(-np.abs(best.fractions)).tolist(), start=1):
        fractions, variances = values.fractions[screen], values.variances[screen]
        found[f"RM{rank}"] = posterior.moments(values.depths[screen])
        found[f"FRACTION{rank}"] = posterior.moments(np.abs(fractions), variances)
        # An angle that is not known at all has the variance of a uniform one.
        spreads = np.minimum(variances / (np.abs(fractions) ** 2 + 1e-300), np.pi**2 / 3)
        turn, error = posterior.moments(np.angle(fractions * np.conj(best.fractions[screen])), spreads)
        angle = np.degrees(turn + np.angle(best.fractions[screen])) / 2
        found[f"EVPA{rank}"] = (angle + 90) % 180 - 90, np.degrees(error) / 2
    return found
