"""A job from files to files: the request, the grid, channels, checkpoints, the summary and publishing.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
