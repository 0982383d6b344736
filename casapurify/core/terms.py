"""The names of the terms that self-calibration can solve for."""

SIGNAL_TERMS = "GKBDX"
"""Those that are the same in every direction, in the order of their chain."""
DIRECTION_TERMS = ("pointing", "ionosphere", "peeling", "lightcurves")
