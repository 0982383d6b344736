"""The source list of an image, and the spectra of its sources."""
