"""Lists of sources: ours, their spectra, and the sky models of other programs."""
