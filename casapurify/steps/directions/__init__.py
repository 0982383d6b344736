"""The step that keeps the effects which vary with direction up to date, and chooses among them."""
