"""The parameters of tpurify and tpolsara, in the groups that inp, help and the reference page show.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
