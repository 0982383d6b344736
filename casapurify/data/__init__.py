"""Measurement Set and UVFITS readers, selection and weights.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
