"""Closure imaging with eht-imaging, run in its own environment: ehtim_closure_peer.py DATA.npz MODEL.npy

The weights and the sequence follow the fiducial M87 parameters of First M87 EHT Results IV.
"""

import sys

import ehtim
import numpy as np

given = np.load(sys.argv[1])
size, cell, flux = int(given["size"]), float(given["cell"]), float(given["flux"])
first, second = given["baselines"].T
stations = np.zeros(given["baselines"].max() + 1, ehtim.DTARR)
stations["site"], stations["sefdr"], stations["sefdl"] = [f"A{index}" for index in range(len(stations))], 1, 1
stations["x"], stations["y"], stations["z"] = given["positions"][: len(stations)].T
table = np.zeros(len(first), ehtim.DTPOL_STOKES)
table["time"], table["tint"] = given["hours"], 10
table["t1"], table["t2"], table["vis"] = stations["site"][first], stations["site"][second], given["vis"]
table["u"], table["v"] = given["uv"].T
for name in ("sigma", "qsigma", "usigma", "vsigma"):
    table[name] = given["sigma"]
observation = ehtim.obsdata.Obsdata(12.5, 12.4, 227e9, 2e9, table, stations, ampcal=False, phasecal=False)
observation.add_scans()
observation = observation.avg_coherent(0.0, scan_avg=True).add_fractional_noise(0.02)
width = 40 * ehtim.RADPERUAS
prior = ehtim.image.make_square(observation, size, size * cell).add_gauss(flux, (width, width, 0, 0, 0))
prior = image = prior.add_gauss(1e-3 * flux, (width, width, 0, width, width))
for closure_weight in (1, 10, 10):
    for _ in range(6):
        imager = ehtim.imager.Imager(
            observation,
            image,
            prior_im=prior,
            flux=flux,
            maxit=100,
            norm_reg=True,
            ttype="direct",
            stop=1e-4,
            data_term={"amp": 0.2 * closure_weight, "cphase": closure_weight, "logcamp": closure_weight},
            reg_term={"simple": 100, "tv": 1, "tv2": 1, "flux": 1e4},
            systematic_noise=dict.fromkeys(stations["site"], 0.2),
        )
        imager.make_image_I(show_updates=False)
        image = imager.out_last().blur_circ(observation.res())
np.save(sys.argv[2], imager.out_last().imarr()[::-1])
