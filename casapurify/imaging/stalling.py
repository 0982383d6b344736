"""Telling that further iterations cannot help."""

from casapurify.imaging.state import State

# A solve is stuck after so many rounds in a row have not helped, and the major cycle after so many solves.
_ROUNDS = 6
_SOLVES = 2
# To help is to take this share off the excess of χ² over the noise's, or off the residual's scatter.
_LEAST_GAIN = 0.05
# The residual is above the noise if χ² is this many times the noise's. Nearer, the solver's own tolerance decides.
_ABOVE_NOISE = 1.1


class Stall:
    """Watches a fit that stays above the thermal noise, where the model would go on chasing errors of the data."""

    def __init__(self, patience: int) -> None:
        self._patience = patience
        self._chi2s: list[float] = []
        self._noises: list[float] = []
        self._thermal: float | None = None

    @classmethod
    def of_rounds(cls) -> "Stall":
        return cls(_ROUNDS)

    @classmethod
    def of_solves(cls) -> "Stall":
        return cls(_SOLVES)

    def is_stuck(self, state: State) -> bool:
        """Ask after each round, or each solve."""
        self._chi2s.append(state.chi2_reduced)
        self._noises.append(state.fit.noise * state.data.weight**0.5)
        if len(self._chi2s) <= self._patience:
            return False
        earlier = -self._patience - 1
        # A step may have raised χ² for a while, so the best of the later ones counts.
        chi2 = min(self._chi2s[earlier + 1 :])
        gain = self._chi2s[earlier] - chi2
        if gain > _LEAST_GAIN * chi2 or min(self._noises[earlier + 1 :]) < (1 - _LEAST_GAIN) * self._noises[earlier]:
            return False
        self._thermal = self._thermal or state.thermal_noise().of_sample
        return chi2 > _ABOVE_NOISE * self._thermal and gain < _LEAST_GAIN * (chi2 - self._thermal)
