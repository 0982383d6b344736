"""Files that do not share an origin: each band is imaged on a plane of its own, and the planes are aligned."""
