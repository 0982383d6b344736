"""The tuned constants of the search for points, with the reason for each.

Lengths are in radii: the unit in which the PSF's peak is 1 − r²/2. A beam's FWHM is 2.4 to 3 radii.
"""

# A site's pixels are replaced within the core. The ring around it gives the background, and the residual is
# read out to the patch's edge.
CORE, RING, PATCH = 2.3, 3.6, 5.0
# On other emission only this much around each point is replaced, as little as holds its own pixels.
HOLE = 1.3
# The Gaussian that takes up errors of the background: the narrowest that leaves a point's flux well measured.
BACKGROUND = 2.0
# Points nearer than this are strongly correlated, and share a block of the Hessian.
NEIGHBOURS = 4.0

# What a point and a shape must take off χ², in variances. Noise does either at a site less than once in 5000.
POINT_COST, SHAPE_COST = 36.0, 20.0
# A change must gain this much more, so that a marginal one is not made and unmade in turn.
HYSTERESIS = 4.0
# A point that has faded to this many σ is dropped.
FADED = 4.0
# A peak must be this many times the sidelobes that brighter ones can put there.
SIDELOBE_MARGIN = 1.5

# Pixels cannot hold a source that is thinner than this deviation, in pixels.
PIXEL_SIZE = 0.6
# No Gaussian is wider or longer than this, or it could not be told from the background.
WIDEST, LONGEST = 1.1, 1.5
# A source below this size is no knot of extended emission. One that is buried in such emission must be shown to be
# below the second, as the background takes up a knot's wings.
SMALL, SMALL_IF_BURIED = 0.4, 0.3
# Above this size, in radii and in pixels, a source that is not a Gaussian is better held by the pixels.
BROAD, BROAD_IN_PIXELS = 0.5, 0.9
# A point is embedded in emission that has this share of its peak, and buried in that which has the second.
EMBEDDED_SHARE, BURIED_SHARE = 0.05, 0.3
# What a description may leave unexplained, as a share of the peak: of a small source, and of any other.
LOOSE_FIT, CLOSE_FIT = 0.1, 0.005
# Six points match any compact source's moments to the fourth order.
MOST_MEMBERS = 6
# In σ: what the residual or the pixels must show beside a point for its site to be looked at again.
RESTLESS = 3.0
# In σ: the deepest that noise makes a hole beside a Gaussian.
DEEPEST_HOLE = 6.0
# A site that has been changed this often is left alone, so that the search ends.
MOST_EDITS = 12

# The joint fit ends with a step that moves no point's image by this many σ, which leaves about a fifth of that. It is
# due again at the second figure.
FIT_TOLERANCE, REFIT_DUE = 0.4, 0.5
# Among hundreds, some are always just due. This share of them may wait, up to this many times as far out.
FEW_STALE, VERY_STALE = 0.01, 2.0
# Points that are not due stay out of a fit, if they are so many and this share of all. That costs a prediction of them.
FEWEST_AT_REST, LEAST_SHARE_AT_REST = 50, 0.5
# A fit goes on with only those that still move, once they are no more than this share.
FEW_MOVING = 0.15
# Pixels under a point trade flux with it for ever, and leave about this much in the residual as they do.
REFIT_DUE_ON_PIXELS = 4.0
# They may leave more with each revision that finds no further point and lowers the noise by less than this factor.
IDLE_GAIN = 1.02
MOST_FIT_STEPS, MOST_TUNINGS = 20, 3
# Sweeps of a dirty image go on while each lowers its noise by this factor. The noise is about to fall, so their fits
# are made that much finer than it.
GATHERING_GAIN, GATHERING_DEPTH = 1.5, 10.0
