"""The tuned constants of each minor cycle, with the reason for each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PenalisedSchedule:
    # λ in units of the residual image's noise. Less fits the noise, and more leaves faint emission out.
    penalty: float = 0.6
    # λ for an image that gains are solved against; the usual one would bend them towards a smoother image.
    calibration_penalty: float = 0.15
    # The splitting's threshold is a share of the model's peak. It starts high, which moves bright flux fast,
    # and halves each round, which settles the rest.
    first_threshold: float = 0.09
    last_threshold: float = 3e-3
    # It also stays below a multiple of the noise, so that faint structure settles beside a bright peak.
    early_sigmas: float = 20.0
    late_sigmas: float = 2.0
    # The model's peak is taken as at least that of a point of so many σ.
    faintest_peak: float = 4.0
    # Before this many rounds the model is mostly sidelobes, and weights would preserve them.
    warm_up_rounds: int = 2
    # Iterations in a round. Peaks sharpen slowly, so a model that is still moving gets long rounds.
    short_round: int = 6
    long_round: int = 18
    most_rounds: int = 80
    # δ falls by this each round: as fast as the model can follow.
    delta_shrink: float = 0.15
    # A short round that moves the model by less than this share has converged.
    tolerance: float = 3e-3
    # Ten times as much is slow enough to take weights from, and a little more calls for a long round.
    slow: float = 10 * tolerance
    moving: float = 12 * tolerance
    # σ is steady once a round changes it by less than this share.
    steady: float = 0.1
    # Where the PSF has a broad plateau, σ can look steady far above the noise. χ² then still falls by this share.
    gain: float = 0.02
    # Conjugate gradients go on from the last answer, so a few steps keep up with the splitting. The
    # preconditioner of a sum of views is further from it.
    cg_steps: int = 2
    cg_steps_with_views: int = 3
    # A major cycle is due when the convolution's error may have reached this share of the noise.
    drift: float = 0.2
    # What the peak of that error may be over its rms, as for noise.
    peak_over_rms: float = 5.0
    # While a sky has no points, they are looked for once in this many rounds, and at the end.
    idle_search: int = 3
    # What the solver keeps for each pixel of each plane.
    bytes_per_pixel: int = 170


@dataclass(frozen=True)
class BoundedSchedule:
    # SDMM iterations in a round: as many as bring the model back to the bound after a reweighting.
    steps: int
    # The splitting's threshold as a share of the model's peak.
    threshold_share: float
    most_rounds: int = 60
    # Slower than on the penalised path, as the bound passes each change of weights on to the whole image.
    delta_shrink: float = 0.3
    # A round that changes the model by less than this has converged; ten times it is enough to reweight.
    tolerance: float = 5e-3
    slow: float = 10 * tolerance
    # A model that has not slowed after this many rounds is reweighted all the same.
    patience: int = 4


@dataclass(frozen=True)
class FewBeamsSchedule(BoundedSchedule):
    # The least λ, the reciprocal of the multiplier, in units of the misfit's rms. Well-calibrated data meet
    # the noise bound at about twice this.
    least_penalty: float = 0.2
    # λ for an image that gains are solved against. A prior of the usual strength would bend the gains
    # towards whatever makes the image fainter and smoother.
    calibration_penalty: float = 0.005
    # δ stops at this share of the largest coefficient: a model much finer than the beam has no noise level of its own.
    delta_floor: float = 1e-2
    # The charge on flux far from the source, beside a weight of one on a faint coefficient.
    far_charge: float = 0.5


@dataclass(frozen=True)
class IslandSchedule:
    # Islands cost extra passes over the data. They pay in a field of this many pixels, up to this share of them.
    smallest_field: int = 1 << 19
    largest_share: float = 0.4
    # With spectra, an iteration costs several convolutions a plane and needs its pass anyway, so islands pay sooner: in
    # a field whose sides are this many times shorter, and up to this many times the share.
    gain_with_spectra: float = 2.0
    # They pay as soon where the passes are cheap: with fewer measurements than this to a pixel, as in VLBI.
    few_measurements: float = 0.5
    # An island's iterations in a round of the field. More would only fit the sidelobes of the other islands' moves.
    steps: int = 18
    # Where a pass costs a transform for each channel, more of them save passes.
    steps_with_spectra: int = 36
    # With only this share of them restless there are few of those, and a late one should not cost a pass each time.
    few: float = 0.15
    steps_of_few: int = 54
    most_rounds: int = 50
    # If a round raises the noise by this factor, the islands' PSFs are no model of the data.
    diverged: float = 1.5
    # An island that grows finds its weights afresh if the last round lowered the noise by this factor.
    deeper: float = 2.0
    # A model keeps a margin around what is above this many σ per beam, and above this share of its island's peak.
    # An unfinished one has a haze below that, and real emission beyond a shore shows in the residual.
    bright: float = 2.0
    haze: float = 0.02
    # An island is large with this share of the field. Until a round changes the model by less than the second figure,
    # one is opened only for emission that has the third as its share of the highest score.
    large: float = 3e-3
    settled: float = 0.05
    leading: float = 0.5
    # While a search raises the number of points by this factor, what reaches less than so many of the beam's deviations
    # may be a blend of more.
    more_points: float = 1.05
    blend: float = 6.0
    # A lone peak below this many σ becomes a point, as its shape cannot be measured.
    faint: float = 15.0
    # That is done once the noise is steady, or within this factor of the thermal one.
    calm: float = 1.7
    # Where the noise stays steady, the limits of detection rise by this factor. What lies just at them would otherwise
    # cross them a peak at a time, for a round each.
    hysteresis: float = 1.1
    # A round fits down to this much below the noise that it starts with, most of which it takes away.
    depth: float = 4.0
    # In σ: an island that has converged is solved again once its residual has changed by this rms, or by this
    # share of itself.
    disturbed: float = 0.4
    # An island swings if its move is against the last one with a correlation of this much.
    swinging: float = 0.5
    # In σ: a round that changes no island's residual by more is not followed by a pass, as its sidelobes do not show.
    slight: float = 2.0
    # Up to this they are too faint to mislead a search, and the pass can wait for the one that the points need.
    modest: float = 8.0


PENALISED = PenalisedSchedule()
# The threshold of Carrillo et al. (2014). A prior with many minimisers, such as Dirac's, gives a spikier one above it.
IN_BLOCKS = BoundedSchedule(steps=30, threshold_share=1e-3)
# The projection is exact and an iteration cheap, so the rounds are long and the threshold high.
FEW_BEAMS = FewBeamsSchedule(steps=100, threshold_share=1e-2)
ISLANDS = IslandSchedule()
