"""The signal chain of each feed: terms that are smooth in time or in frequency, one to a file.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
