"""The measurement equation: from a sky's components, through the Jones terms, to visibilities.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
