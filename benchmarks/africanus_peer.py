"""Unpolarized points under a Jones beam, predicted by Codex Africanus: python africanus_peer.py in.npz out.npy

The correlations are linear, and in the sky's frame.
"""

import sys

import numpy as np
from africanus.rime import beam_cube_dde, feed_rotation, phase_delay, predict_vis
from astropy.io import fits

given = np.load(sys.argv[1])
pattern, places, frequencies, angles = str(given["pattern"]), given["places"], given["frequencies"], given["angles"]


def cube(correlation, part):
    return fits.getdata(pattern.replace("$(corr)", correlation).replace("$(reim)", part), header=True)


def axis(number):
    header = cube("xx", "re")[1]
    pixels = np.arange(1, header[f"NAXIS{number}"] + 1)
    return header[f"CRVAL{number}"] + (pixels - header[f"CRPIX{number}"]) * header[f"CDELT{number}"]


beam = np.array([[(cube(a + b, "re")[0] + 1j * cube(a + b, "im")[0]).T for b in "xy"] for a in "xy"], complex)
extents = np.radians([axis(number)[[0, -1]] for number in (1, 2)])
errors, scales = np.zeros((*angles.shape, len(frequencies), 2)), np.ones((angles.shape[1], len(frequencies), 2))
beams = beam_cube_dde(
    beam.transpose(2, 3, 4, 0, 1).copy(), extents, axis(3), places, angles, errors, scales, frequencies
)
turns = np.repeat(feed_rotation(angles, "linear")[:, :, None], len(frequencies), axis=2)
coherencies = np.einsum(
    "srf,s,ij->srfij", phase_delay(places, given["uvw"], frequencies, convention="casa"), given["fluxes"], np.eye(2)
)
seen, back = beams @ turns, turns.conj().swapaxes(-1, -2).copy()
np.save(
    sys.argv[2], predict_vis(given["slots"], given["first"], given["second"], seen, coherencies, seen, back, None, back)
)
