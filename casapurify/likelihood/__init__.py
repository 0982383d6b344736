"""Every pass over the data: prediction, residuals, PSFs, the fast normal operators and weights.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
