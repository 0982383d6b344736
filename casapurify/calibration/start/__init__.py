"""The first gains, for data whose phases may mean nothing.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
