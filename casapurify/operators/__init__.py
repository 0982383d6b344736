"""Linear operators: the measurement, its normal forms and the sparsity transforms.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
