"""From a solved sky to the images, tables and summary that the user gets.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
