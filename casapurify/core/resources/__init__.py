"""Memory, work arrays, disk space and time."""
