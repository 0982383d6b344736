"""Jones terms: what the telescope and the air do to the sky's signal, whether that is known or solved for.

Private: the public names are those of `casapurify` and `casapurify.parts`.
"""
