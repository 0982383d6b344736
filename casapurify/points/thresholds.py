"""The tuned constants of the search for points and of their fit, with the reason for each.

Lengths are in radii: the unit in which the PSF's peak is 1 − r²/2. A beam's FWHM is 2.4 to 3 radii.
"""

# A site's pixels are replaced within this core.
CORE = 2.3
# The pixels from the core out to this ring give the background.
RING = 3.6
# The residual is read out to this distance.
PATCH = 5.0
# On other emission only this much around each point is replaced, which is just enough to hold the point's pixels.
HOLE = 1.3
# The Gaussian that takes up errors of the background: the narrowest that leaves a point's flux well measured.
BACKGROUND = 2.0
# One this wide takes up the sidelobes of emission that lies far away and is not yet in the model.
PLATEAU = 6.0
# Points nearer than this are strongly correlated, and share a block of the Hessian.
NEIGHBOURS = 4.0

# What a point must take off χ², in variances. Noise does that at a site less than once in 5000.
POINT_COST = 36.0
# What a shape must take off χ², for the same odds.
SHAPE_COST = 20.0
# A change must gain this much more, so that a marginal one is not made and unmade in turn.
HYSTERESIS = 4.0
# A point that has faded to this many σ is dropped.
FADED = 4.0
# A peak must be this many times the sidelobes that brighter ones can put there.
SIDELOBE_MARGIN = 1.5

# Pixels cannot hold a source that is thinner than this deviation, in pixels.
PIXEL_SIZE = 0.6
# Pixels that are finer than this, at five to a beam, hold a true point to a few percent of its peak.
FINE = 0.5
# No Gaussian's minor deviation is above this, or it could not be told from the background.
WIDEST = 1.1
# The same for its major deviation.
LONGEST = 1.5
# A source below this size is no knot of extended emission.
SMALL = 0.4
# One that is buried in such emission must be shown to be below this size, as the background takes up a knot's wings.
SMALL_IF_BURIED = 0.3
# Above this size, a source that is not a Gaussian is better held by the pixels.
BROAD = 0.5
# It must also be above this size in pixels.
BROAD_IN_PIXELS = 0.9
# A point is embedded in emission that has this share of its peak.
EMBEDDED_SHARE = 0.05
# A true point away from the pixels needs this share, as the sidelobes of a few unfitted neighbours make as much.
PLATEAU_SHARE = 0.25
# It is buried in emission that has this share.
BURIED_SHARE = 0.3
# What the description of a small source may leave unexplained, as a share of the peak.
LOOSE_FIT = 0.1
# What that of any other source may leave.
CLOSE_FIT = 0.005
# Six points match any compact source's moments to the fourth order.
MOST_MEMBERS = 6
# In σ: what the residual or the pixels must show beside a point for its site to be looked at again.
RESTLESS = 3.0
# In σ: the deepest that noise makes a hole beside a Gaussian.
DEEPEST_HOLE = 6.0
# In σ: the most flux that a site's points may lose to its background as they become fewer.
MOST_TO_BACKGROUND = 30.0
# A site that has been changed this often is left alone, so that the search ends.
MOST_EDITS = 12

# The joint fit ends with a step that moves no point's image by this many σ, which leaves about a fifth of that.
FIT_TOLERANCE = 0.4
# In the middle of a solve the pixels are about to move the points again, so a fit is then no finer than its first step
# over this.
ROUGH_FIT_DEPTH = 40.0
# A point is due to be fitted again once the residual around it has changed by this many σ.
REFIT_DUE = 0.5
# Pixels that lie beneath a point trade flux with it for ever, and leave about this many σ in the residual as they do.
REFIT_DUE_ON_PIXELS = 4.0
# They may leave more with each revision that finds no further point and lowers the noise by less than this factor.
IDLE_GAIN = 1.02
# Among hundreds of points, some are always just due. This share of them may wait.
FEW_STALE = 0.01
# None may wait once its residual has changed by this many times what makes it due.
VERY_STALE = 2.0
# Leaving points out of a fit costs a prediction of them, which pays only for this many.
FEWEST_AT_REST = 20
# They must also be this share of all the points.
LEAST_SHARE_AT_REST = 0.5
# A fit goes on with only those that still move, once they are no more than this share.
FEW_MOVING = 0.4
# A fit that has not ended after this many steps goes on at the next revision.
MOST_FIT_STEPS = 20
# A point that a fit moves further than this has been thrown off by the error of a brighter one.
FARTHEST_MOVE = 3.0
# The points' carriers are renewed, and the points fitted, at most this often in one revision.
MOST_TUNINGS = 3
# Searches of a dirty image go on while each lowers its noise by this factor.
GATHERING_GAIN = 1.5
# The noise is then about to fall, so their fits are made this many times finer than it.
GATHERING_DEPTH = 10.0
