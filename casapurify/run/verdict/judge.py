"""The verdict on one group of Stokes parameters."""

import math

from casapurify.imaging.progress import ITERATION_LIMIT, STALLED
from casapurify.imaging.reports import LowRankReport
from casapurify.jones.station.gains import Gains
from casapurify.run.verdict import sky_faults
from casapurify.run.verdict.case import Case
from casapurify.run.verdict.common_variation import common_variation
from casapurify.run.verdict.data_faults import TRY_SELFCAL, DataFaults
from casapurify.run.verdict.feed_frame import feed_frame
from casapurify.run.verdict.file_faults import ALIGNMENT, misaligned_files
from casapurify.run.verdict.verdict import FAILED, GOOD, LIMITED, Cause, Verdict

# In σ: the rms and the peak that a good residual may have. Faint emission that the prior leaves out raises the rms to
# about 1.7, and noise alone peaks near 5.
_WORST_RMS = 1.8
_WORST_PEAK = 9.0
_LEAST_PEAK = 3.5
# An rms above this is never noise, even if it all lies beside bright emission.
_NEVER_NOISE = 3.0
# A residual with a raised rms has higher peaks too: up to this many times that rms.
_PEAK_OVER_RMS = 6.5
# The same for the rms of the residual visibilities.
_WORST_MISFIT = 2.5
_WORST_FEW_BEAM_MISFIT = 1.8
# Above these, the visibilities are searched for a fault of at least this strength, if they are few enough to be quick.
_HINT_RMS = 1.2
_HINT_PEAK = 6.0
_HINT_MISFIT = 1.1
_WORST_STRENGTH = 1.2
_MOST_FOR_A_HINT = 4e6
# An image has failed if the residual has this share of the signal's power, or this share of the model's peak.
_MOST_UNEXPLAINED = 0.3
_HIGHEST_RESIDUAL = 0.3
# With few stations or few beams, a wrong image fits most of the data, and gains fit more still. It fails from these.
_FEW_STATIONS = 10
_MOST_SPARSE_UNEXPLAINED = 0.05
_MOST_AFTER_GAINS = 0.01
# Gains that are fitted to noise alone make a model in which each has a signal-to-noise ratio of about 2.5.
_LEAST_GAIN_SIGNAL = 3.0

_SKY_TESTS = (
    misaligned_files,
    sky_faults.masked_emission,
    sky_faults.absorption,
    sky_faults.emission_outside,
    sky_faults.smeared_by_timebin,
    feed_frame,
)


def judge(case: Case) -> tuple[Verdict, bool]:
    """Also returns whether the residual is noise-like."""
    if overfitted := _overfitted_gains(case):
        return overfitted, not _is_above_noise(case)
    # A bound on χ² leaves the shape of the source in the residual by design, which would be taken for a fault.
    is_fitted = not case.channel.job.method.is_the_papers
    cause = _cause(case) if _is_above_noise(case) else _absorbed_fault(case) if is_fitted else None
    if cause is None:
        if varying := common_variation(case):
            return Verdict(LIMITED, varying.word, varying.text), True
        if is_fitted and (missing := sky_faults.missing_spacings(case)):
            cause = _cause(case) if case.solution.stop == ITERATION_LIMIT else missing
            return Verdict(LIMITED, cause.word, cause.text), True
        text = "The residual is at the thermal noise."
        if case.flux.is_loose:
            text += f" The shortest baselines leave the total flux uncertain by {case.flux.error:.2g} Jy."
        return Verdict(GOOD, None, text), True
    text = f"The residual is not noise-like: {_figures(case)}. {cause.text}"
    if case.solution.stop == STALLED:
        text += " The solve was stopped, as more iterations would not help."
    if _has_failed(case) or (cause.word == ALIGNMENT and case.evidence.misfit > _WORST_MISFIT):
        return Verdict(FAILED, cause.word, f"Do not use this image. {text}"), False
    return Verdict(LIMITED, cause.word, text), False


def _overfitted_gains(case: Case) -> Verdict | None:
    """Gains that are fitted to noise turn it into flux, and leave a residual that looks all the better."""
    gains = case.state.chain.first(Gains)
    if gains is None or not len(gains.solutions):
        return None
    # Each sample serves the gains of its two stations.
    ratio = math.sqrt(2 * case.flux.power / len(gains.solutions))
    if ratio > _LEAST_GAIN_SIGNAL:
        return None
    return Verdict(
        FAILED,
        "faint",
        "Do not use this image. The field is too faint to self-calibrate: a gain has a signal-to-noise ratio of "
        f"at most {ratio:.1f}, so the gains turn noise into flux. Use a longer solint, or leave out selfcal.",
    )


def _is_above_noise(case: Case) -> bool:
    evidence = case.evidence
    if isinstance(case.solution.report, LowRankReport):
        return evidence.misfit > _WORST_FEW_BEAM_MISFIT
    # The image of a few samples has a few ripples, whose rms scatters widely.
    has_high_rms = evidence.rms.max() > (_WORST_RMS if evidence.peak > _LEAST_PEAK else _NEVER_NOISE)
    has_high_peak = evidence.peak > max(_WORST_PEAK, _PEAK_OVER_RMS * evidence.rms.max())
    return has_high_rms or has_high_peak or evidence.misfit > _WORST_MISFIT


def _absorbed_fault(case: Case) -> Cause | None:
    """A fault of the stations whose error lies mostly in the model, so that the residual image only hints at it."""
    evidence = case.evidence
    has_hint = evidence.rms.max() > _HINT_RMS or evidence.peak > _HINT_PEAK or evidence.misfit > _HINT_MISFIT
    if not (has_hint and case.solution.iterated) or case.data.statistics.count + case.data.grid.size > _MOST_FOR_A_HINT:
        return None
    # Baselines that have been weighted down still show their error, but the image no longer does.
    if case.state.store.reweigh_baselines:
        return None
    faults = DataFaults(case, thorough=False)
    if faults.strength < _WORST_STRENGTH or not faults.cause():
        return None
    # The image of the whole band is right whatever the spectra are.
    return None if (cause := _cause(case)).word in ("spectrum", None) else cause


def _figures(case: Case) -> str:
    evidence, stokes = case.evidence, case.state.task.stokes
    if isinstance(case.solution.report, LowRankReport):
        return f"the model misfits by {evidence.misfit:.1f} times the thermal noise"
    plane = f" in {stokes[int(evidence.rms.argmax())]}" if len(stokes) > 1 else ""
    # The peak leaves out what is allowed beside bright emission.
    peak = f" and its peak {evidence.peak:.0f}" if evidence.peak > evidence.rms.max() else ""
    text = f"its rms{plane} is {evidence.rms.max():.1f}{peak} times the thermal noise"
    return text + (
        f", and the visibilities misfit by {evidence.misfit:.1f} times theirs" if evidence.misfit > _HINT_MISFIT else ""
    )


def _has_failed(case: Case) -> bool:
    evidence = case.evidence
    if not case.channel.job.deconvolves:
        return False
    is_sparse = len(case.state.store.observation.stations) <= _FEW_STATIONS
    if is_sparse or isinstance(case.solution.report, LowRankReport):
        most = _MOST_AFTER_GAINS if case.channel.job.calibration.selfcal else _MOST_SPARSE_UNEXPLAINED
        if evidence.unexplained > most and evidence.misfit > _WORST_MISFIT:
            return True
    residual_peak = evidence.peak * evidence.sigmas[0]
    is_swamped = evidence.peak > _WORST_PEAK and residual_peak > _HIGHEST_RESIDUAL * evidence.brightness.max()
    return bool(is_swamped or (evidence.unexplained > _MOST_UNEXPLAINED and evidence.rms.max() > 2 * _WORST_RMS))


def _cause(case: Case) -> Cause:
    if not case.channel.job.deconvolves:
        return Cause("iterations", "Nothing was deconvolved, as niter=0.")
    if case.solution.stop == ITERATION_LIMIT:
        return Cause("iterations", "The solve was cut short by niter: go on with restart=True, and leave niter out.")
    for test in (*_SKY_TESTS, common_variation):
        if cause := test(case):
            return cause
    if cause := DataFaults(case, thorough=True).cause():
        return cause
    if case.evidence.unexplained > _MOST_UNEXPLAINED and not case.channel.job.calibration.selfcal:
        return Cause(None, f"No sky fits most of the signal, as if the data were not calibrated. {TRY_SELFCAL}")
    return Cause(
        None,
        "No test shows the cause: it is not in the stations' gains, nor a source just outside the field. Look at the "
        "residual, and at the plots that diagnostics=True makes.",
    )
