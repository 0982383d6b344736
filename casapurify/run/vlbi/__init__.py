"""What a VLBI job adds: its field, its large-scale flux, and the measurements that a paper on it needs."""
