"""What the major cycle works on."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, TypeVar

from casapurify.backends.wgridder import WGridder
from casapurify.imaging.method import Task
from casapurify.imaging.progress import Progress
from casapurify.jones.chain import Chain
from casapurify.jones.term import DirectionalTerm
from casapurify.model.data_term import DataTerm
from casapurify.model.equation.smearing import Smearing
from casapurify.model.fit import Fit, Nuisance
from casapurify.model.store import VisibilityStore
from casapurify.model.thermal_noise import ThermalNoise, thermal_noise
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.sky.sky import Sky

Data = TypeVar("Data", bound=DataTerm, covariant=True)


class Estimate(Generic[Data]):
    """A sky, and its fit to a data term. The fit is measured only once it is asked for."""

    def __init__(
        self, data: Data, progress: Progress, fit: Fit | None = None, last_iteration: float = math.inf
    ) -> None:
        self._data = data
        self.progress = progress
        self._fit = fit
        self._noise: float | None = None
        self._last_iteration = last_iteration
        self.is_solving = False
        """Whether a solve is under way, in which a rough fit serves."""

    @property
    def data(self) -> Data:
        return self._data

    @property
    def sky(self) -> Sky:
        return self.progress.sky

    @property
    def fit(self) -> Fit:
        return self._fit or self.measure(rough=self.is_solving)

    @property
    def noise(self) -> float:
        """That of the latest fit. It costs no pass if there has been one, even to an earlier sky."""
        return self._noise if self._fit is None and self._noise is not None else self.fit.noise

    @property
    def chi2_reduced(self) -> float:
        """With the data's own weights."""
        return self.fit.chi2 * self._data.weight / max(self.fit.freedom, 1)

    @property
    def iterations_left(self) -> float:
        """`niter` counts all the solves together."""
        return self._last_iteration - self.progress.iterations

    def measure(self, rough: bool = False) -> Fit:
        """Make a pass over the data."""
        self._fit = None
        self._fit = self._data.fit(self.sky, rough)
        self.progress.major_cycles += 1
        return self._fit

    def update(self, sky: Sky, fit: Fit | None) -> None:
        """A minor cycle's new sky, with the fit that it foresees if it can."""
        if fit is None and self._fit is not None:
            self._noise = self._fit.noise
        self.progress.sky = sky
        self._fit = fit

    def on(self, data: Data, fit: Fit | None = None) -> "Estimate[Data]":  # type: ignore[misc]
        """The same progress on another data term."""
        return Estimate(data, self.progress, fit, self._last_iteration)


class State(Estimate[VisibilityTerm]):
    """The estimate of a whole field, with the data that it comes from. Steps change it."""

    def __init__(self, task: Task, store: VisibilityStore, data: VisibilityTerm, progress: Progress) -> None:
        niter = task.method.niter
        super().__init__(data, progress, last_iteration=math.inf if niter is None else progress.iterations + niter)
        self.task = task
        self.store = store
        self.nuisance: Callable[[State], Nuisance | None] = lambda state: None
        """Gives what is projected out of the pixels' next solve."""
        self.has_changed = False
        """Whether a step has acted since the last solve."""

    @property
    def exhausted(self) -> bool:
        return self.iterations_left <= 0

    @property
    def chain(self) -> Chain:
        return Chain((*self.store.calibration, *self.data.equation.chain))

    def thermal_noise(self) -> ThermalNoise:
        """Where neighbouring samples cannot measure it, the scatter about the model stands in."""
        statistics = self.data.statistics
        signal = float(statistics.amplitudes**2 @ statistics.weights) / statistics.count
        residuals = self.data.residuals(self.sky, rough=True)
        scatter = self.fit.thermal_noise**2 * self.data.weight
        return thermal_noise(residuals, self.store.corrected, signal=signal) or ThermalNoise(scatter, scatter)

    def excess_chi2(self) -> float:
        """What the fit's χ² has beyond the thermal noise's. That costs a pass."""
        return self.fit.chi2 - self.fit.freedom * self.thermal_noise().of_sample / self.data.weight

    def final_fit(self) -> Fit:
        """The fit that the user is given: an exact one by ducc0's wgridder, which makes every pass from here on."""
        if not isinstance(self.data.equation.backend.gridder, WGridder):
            self._data = self.data.with_gridder(WGridder())
            self._fit = None
        return self._fit if self._fit and self._fit.is_exact else self.measure()

    def use_sky(self, sky: Sky, fit: Fit | None = None) -> None:
        """A step's new sky, with its fit if the step has made a pass for it."""
        self.update(sky, fit)
        self.progress.major_cycles += fit is not None
        self.has_changed = True

    def use_store(self, store: VisibilityStore) -> None:
        """Data with other weights or another calibration. The whole residual changes, so the prior starts afresh."""
        self.use_samples(store)
        self._noise = None
        self.progress.forget_weights()
        self.has_changed = True

    def use_samples(self, store: VisibilityStore) -> None:
        """Data that differ a little, with the same weights. A minor cycle takes that as it does a revised sky."""
        self.store = store
        self._data = self.data.changed(**store.of_group(self.task.stokes))
        self.update(replace(self.sky), None)

    def use_smearing(self, smearing: Smearing) -> None:
        """What is now known of the data's smearing."""
        old = self.data.equation.smearing
        self._data = self.data.with_equation(smearing=smearing)
        self.progress.smearing = dict(smearing.present)
        if old is None or sum(old.present.values()) != sum(smearing.present.values()):
            self._fit = None
            self.progress.forget_weights()
            self.has_changed = True

    def use_chain(self, chain: Chain) -> None:
        """New Jones terms. Those that do not vary with direction are divided out of the data."""
        fitted = sum(len(term.values) for term in chain.station_terms)
        self._data = self.data.with_equation(chain=Chain(tuple(chain.directional))).changed(fitted_values=fitted)
        self.use_store(replace(self.store, calibration=chain.without(DirectionalTerm)))
