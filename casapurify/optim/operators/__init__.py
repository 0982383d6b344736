"""Linear operators: wavelets, the gradient, and the fast forms of a normal operator.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
