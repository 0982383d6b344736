"""Measurement Sets and UVFITS files, and the selection of their rows and channels.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
