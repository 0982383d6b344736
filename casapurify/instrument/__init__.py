"""What the telescope does to the sky: primary beams, and Jones and Mueller terms.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
