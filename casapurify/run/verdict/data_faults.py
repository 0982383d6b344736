"""Tests for faults that show as patterns in the residual visibilities."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from casapurify.calibration.gain_trials import GainTrials
from casapurify.calibration.patterns import Explained, ResidualPatterns, Sums
from casapurify.core.arrays import Array
from casapurify.core.maxima import local_maxima
from casapurify.core.units import format_angle
from casapurify.imaging.reports import LowRankReport
from casapurify.jones.station.gains import Gains
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.sky_faults import missing_spacings
from casapurify.run.verdict.verdict import Cause
from casapurify.sky.band import MOST_TERMS
from casapurify.sky.sky import Sky
from casapurify.steps.outlier_weights import has_tails, utc

# The sky is divided among so many of its brightest peaks, which are at least so many of the beam's deviations apart.
_PARTS = 4
_APART = 12.0
# A fault is the cause if it explains this share of the excess of χ².
_LEAST_SHARE = 0.3
# Of two faults, the simpler is the cause if it explains this share of what the other does.
_NEARLY = 0.8
# The excess is confined to some samples if they have this share of it, and are no more than the second share of all.
_CONFINED = 0.75
_FEW = 0.15
# The other samples must have less than this share of what their part of the model's power would give them.
_BELOW_POWER = 0.3
# In cycles a pixel: pixels cannot shift a source finely enough for longer baselines.
_FINEST = 0.3

TRY_SELFCAL = "Try selfcal='auto'."
# From the simplest cause on: the finding, the model that shows it, and the way out, unless that depends on the job.
_TEXTS = {
    "variability": ("A source varies in time", "a flux for each time", ""),
    "spectrum": ("The model does not hold the spectra", "a flux for each channel", ""),
    "calibration": ("The cause is calibration error", "station gains", ""),
    "beam": (
        "The polarization of the bright sources changes in time, as under a squinted or leaking beam that turns",
        "a polarization for each time",
        "",
    ),
    "leakage": ("Stokes I leaks into the polarization", "leakage at each station", ""),
    "bandpass": (
        "The stations' bandpasses or delays are out",
        "gains by channel",
        "",
    ),
    "baselines": (
        "Single baselines are out",
        "a factor on each",
        "Station gains cannot mend that: flag the worst baselines, or use CASA's blcal.",
    ),
    "direction": (
        "The gains differ from source to source, as with pointing errors, a wrong beam or the ionosphere",
        "gains by direction",
        "",
    ),
}


class DataFaults:
    """Unless it is `thorough`, it looks only for faults of stations that an image could have absorbed."""

    def __init__(self, case: Case, *, thorough: bool) -> None:
        self._case = case
        self._thorough = thorough
        self._variance = float(case.evidence.sigmas.min()) ** 2
        sky = case.state.sky
        self._patterns = ResidualPatterns(case.data, sky, _parts(case) if thorough else [sky], self._variance)

    def cause(self) -> Cause | None:
        # A source that lacks flux is brightest on the shortest baselines, where a few gains could make up for it.
        most = max((explained.gain for explained in self._explanations.values()), default=0.0)
        if most and self._case.flux.chi2 > _LEAST_SHARE * most:
            return missing_spacings(self._case) or self._confined_in_uv()
        return self._confined_in_uv() or self._best_pattern() or self._interference()

    @property
    def strength(self) -> float:
        """That of the strongest fault: see `Explained.strength`."""
        return max((explained.strength for explained in self._explanations.values()), default=0.0)

    @cached_property
    def _explanations(self) -> dict[str, Explained]:
        patterns = self._patterns
        found = {"calibration": patterns.gains(), "bandpass": patterns.bandpasses(), "baselines": patterns.baselines()}
        if self._case.state.task.stokes[0] == "I":
            found["leakage"] = patterns.leakage()
        if self._thorough and not self._case.state.sky.is_empty:
            found |= {
                "calibration": max(found["calibration"], self._large_gains()),
                "variability": patterns.light_curves(),
                "spectrum": patterns.spectra(),
                "beam": patterns.polarized_beam(),
                "direction": patterns.gains_by_direction(),
            }
        gains = self._case.state.chain.first(Gains)
        if gains and gains.amplitudes and isinstance(self._case.solution.report, LowRankReport):
            # Such gains would have taken up any change of the flux, but for their prior.
            found.pop("variability", None)
        return {word: explained for word, explained in found.items() if explained.is_significant}

    def _large_gains(self) -> Explained:
        """The patterns are linear, and so miss gains that are far from one."""
        state = self._case.state
        trials = GainTrials(state.store, self._case.data, state.sky, state.task.stokes)
        trial = trials.best(amplitudes=True)
        return Explained((trials.chi2 - trial.chi2) / self._variance - trial.parameters, trial.parameters)

    def _best_pattern(self) -> Cause | None:
        explanations, evidence = self._explanations, self._case.evidence
        most = max((explained.gain for explained in explanations.values()), default=0.0)
        excess = max(evidence.excess, most)
        # A free value for each station fits a part of any residual, by their number.
        measurements = 2 * len(self._patterns.by_time.slot)

        share = {}
        for word, (gain, parameters) in explanations.items():
            by_chance = min(parameters / measurements, 0.9)
            share[word] = (gain / excess - by_chance) / (1 - by_chance)
        best = max(share.values(), default=0.0)
        if best < _LEAST_SHARE:
            return None
        word = next(word for word in _TEXTS if share.get(word, 0) > _NEARLY * best)
        finding, model, advice = _TEXTS[word]
        advices = {
            "calibration": self._gains_advice,
            "spectrum": self._spectral_advice,
            "leakage": self._leakage_advice,
            "bandpass": self._bandpass_advice,
            "variability": self._variability_advice,
            "beam": self._beam_advice,
            "direction": self._direction_advice,
        }
        percent = f"{min(explanations[word].gain / excess, 1):.0%}"
        return Cause(word, f"{finding}: {model} would explain {percent} of the misfit. {advice or advices[word]()}")

    def _gains_advice(self) -> str:
        choices, gains = self._case.channel.job.calibration, self._case.state.chain.first(Gains)
        if "G" not in choices.letters and not (gains and gains.amplitudes):
            return TRY_SELFCAL
        if choices.interval or (gains and gains.interval.seconds > 0 and not choices.letters):
            return "Try a shorter solint."
        return (
            "The gains are solved for every integration already, so allow for errors that do not close with "
            "sysnoise=0.02, or give a better startmodel."
        )

    def _variability_advice(self) -> str:
        channel = self._case.channel
        choices = channel.job.calibration
        if "lightcurves" in choices.by_direction and choices.interval:
            return "A light curve has one flux for each solint, so try a shorter one."
        if "lightcurves" in choices.by_direction or channel.store.observation.is_vlbi:
            return "Only points get light curves, so image shorter stretches, with timerange."
        of_beam = " A reversed Jones beam does the same, so check pbflip first." * bool(channel.context.cubes)
        return f"Try selfcal='auto', which gives a point its light curve, or a shorter timerange.{of_beam}"

    def _beam_advice(self) -> str:
        if self._case.channel.context.cubes:
            return "The Jones beam does not match the data. Check its orientation with pbflip."
        return "Give tpolsara a Jones beam as pb, or distrust polarization away from the pointing centre."

    def _direction_advice(self) -> str:
        job = self._case.channel.job
        if not job.calibration.by_direction:
            return f"{TRY_SELFCAL}{'' if job.pb else ' Pointing errors are solved only with pb.'}"
        if not self._case.channel.effects.terms:
            return "No term by direction could be solved, so distrust faint features near bright sources."
        return "The terms by direction do not take it all out, so distrust faint features near bright sources."

    def _spectral_advice(self) -> str:
        case = self._case
        if case.channel.job.channels:
            return "Use narrower channels."
        terms = case.state.sky.spectra.band.terms if case.state.sky.spectra else 1
        if terms < min(MOST_TERMS - 1, len(self._patterns.frequencies)):
            return f"Try nterms={terms + 1} or, for a line, specmode='cube'."
        return "Use specmode='cube', or leave the line out with spw."

    def _bandpass_advice(self) -> str:
        if "B" in self._case.channel.job.calibration.letters:
            return "What is left varies with time, so image shorter stretches, or use CASA's bandpass task."
        return TRY_SELFCAL

    def _leakage_advice(self) -> str:
        job = self._case.channel.job
        if job.calibration.leakage or ("D" in job.calibration.letters and job.joint):
            return "What is left varies with time, frequency or direction, so distrust faint polarization."
        return "Try tpolsara with selfcal='auto', which solves for the D-terms, or with leakage='all'."

    def _excesses(self, sums: Sums) -> Array:
        thermal = self._case.evidence.thermal
        return sums.chi2 / self._variance - sums.counts * thermal.of_sample / thermal.of_image

    def _confined_in_uv(self) -> Cause | None:
        """An error of the gains follows the model's power. These causes do not."""
        case, sums = self._case, self._patterns.by_time
        if isinstance(case.solution.report, LowRankReport):
            return None
        excesses, powers = self._excesses(sums), sums.grams.sum(axis=(1, 2)).real
        grid = case.data.grid

        def holds_excess(chosen: Array) -> bool:
            held, count = excesses[chosen].sum(), sums.counts[chosen].sum()
            if held <= 6 * np.sqrt(2 * count) + 0.1 * count or held < _CONFINED * excesses.sum():
                return False
            return bool((excesses.sum() - held) * powers.sum() <= _BELOW_POWER * held * powers[~chosen].sum())

        if holds_excess(sums.lengths * max(grid.dx, grid.dy) > _FINEST):
            cell = format_angle(0.25 / case.data.statistics.longest.distance, 2)
            return Cause(
                "cell", f"Only the longest baselines misfit, as the pixels are too coarse for them: use cell='{cell}'."
            )
        if holds_excess(sums.lengths <= (limit := float(np.quantile(sums.lengths, _FEW)))):
            return Cause(
                "outside",
                "Only the shortest baselines misfit, so they see extended emission outside the field. Widen imsize, or "
                f"leave them out with uvrange='>{limit:.2g}lambda'.",
            )
        return None

    def _interference(self) -> Cause | None:
        case = self._case
        for what, advice in self._confinements():
            return Cause("interference", f"The misfit is confined to {what}, as interference is: flag them, {advice}.")
        if has_tails(case.state) and not case.channel.job.downweight:
            return Cause(
                "interference", "A few samples are far out, as interference is: flag them, or set downweight=True."
            )
        return None

    def _confinements(self) -> Iterator[tuple[str, str]]:
        patterns = self._patterns
        for sums, slots, name, describe, advice in (
            (
                patterns.by_frequency,
                patterns.frequencies,
                "channels",
                lambda hertz: f"{hertz / 1e9:.6g} GHz",
                "or choose others with spw",
            ),
            (patterns.by_time, patterns.times, "times", utc, "or choose others with timerange"),
        ):
            excesses = np.bincount(sums.slot, self._excesses(sums))
            worst = np.argsort(-excesses)[: int(np.ceil(_FEW * len(excesses)))]
            if (
                len(excesses) > 3
                and excesses[worst].sum() > _CONFINED * excesses.clip(0).sum() > 0.05 * sums.counts.sum()
            ):
                yield f"a few {name}, worst at {describe(float(slots[worst[0]]))}", advice


def _parts(case: Case) -> list[Sky]:
    """The sky, divided by which of its brightest peaks is the nearest."""
    sky, grid, brightness = case.state.sky, case.data.grid, case.evidence.brightness
    peaks: list[Array] = []
    for pixel in local_maxima(brightness, 0.01 * float(brightness.max())):
        if all(np.hypot(*(pixel - peak)) > _APART * case.beam_width for peak in peaks):
            peaks.append(pixel)
        if len(peaks) == _PARTS:
            break
    if len(peaks) < 2:
        return [sky]
    y, x = np.ogrid[: grid.ny, : grid.nx]
    nearest = np.argmin([np.hypot(y - peak[0], x - peak[1], dtype=np.float32) for peak in peaks], axis=0)
    of_points = nearest[grid.nearest(sky.points.places)]
    return [
        sky.with_image(sky.image * (nearest == part))
        .with_points(sky.points[of_points == part])
        .with_others(() if part else sky.others)
        for part in range(len(peaks))
    ]
