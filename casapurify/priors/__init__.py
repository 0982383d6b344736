"""The priors, their reweighting, detection and the charge on flux.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
