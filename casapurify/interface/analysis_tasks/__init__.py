"""The tasks that work on finished images."""
