"""The tasks, their parameters, the command line and progress.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
