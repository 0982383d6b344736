"""Stokes I with eht-imaging, run in its own environment: ehtim_peer.py DATA.npz MODEL.npy"""

import sys

import ehtim
import numpy as np

given = np.load(sys.argv[1])
size, cell, flux = int(given["size"]), float(given["cell"]), float(given["flux"])
first, second = given["baselines"].T
stations = np.zeros(given["baselines"].max() + 1, ehtim.DTARR)
stations["site"], stations["x"] = [f"A{index}" for index in range(len(stations))], 6.37e6
table = np.zeros(len(first), ehtim.DTPOL_STOKES)
table["time"] = np.cumsum(np.diff(first * len(stations) + second, prepend=-1) <= 0) / 180
table["t1"], table["t2"], table["tint"] = stations["site"][first], stations["site"][second], 20
table["u"], table["v"] = given["uv"].T
# eht-imaging's phase centre lies between pixels, half a pixel east and south of ours.
table["vis"] = given["vis"] * np.exp(-1j * np.pi * cell * (table["u"] - table["v"]))
for name in ("sigma", "qsigma", "usigma", "vsigma"):
    table[name] = given["sigma"]
observation = ehtim.obsdata.Obsdata(12.5, 40.0, 230e9, 1e9, table, stations)
width = 0.4 * size * cell
image = ehtim.image.make_square(observation, size, size * cell).add_gauss(flux, (width, width, 0, 0, 0))
start = image
for _ in range(3):
    imager = ehtim.imager.Imager(
        observation,
        start,
        prior_im=image,
        flux=flux,
        data_term={"vis": 100},
        reg_term={"tv2": 100, "l1": 1},
        ttype="fast",
        maxit=300,
    )
    imager.make_image_I(show_updates=False)
    start = imager.out_last().blur_circ(observation.res() / 2)
np.save(sys.argv[2], imager.out_last().imarr()[::-1])
