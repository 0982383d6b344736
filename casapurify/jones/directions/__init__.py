"""Terms that differ with direction, station and time: turning beams, pointing, the ionosphere and light curves."""
