"""The measurement equation, the data term, its normal operators, and imaging weights.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
