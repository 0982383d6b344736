"""Line cubes: frames of rest, velocities, absorption and empty channels."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from truth import DEC, GRID, LIGHT, RA, observe, python, stations, write_ms

from casapurify import CasapurifyError, tpurify

REST, VELOCITY = 1.420405752e9, 7e3
AXIS = {"specmode": "cube", "restfreq": f"{REST}Hz", "start": "-9km/s", "width": "2km/s", "nchan": 17}


def line(days=0, flux=1.0):
    """In TOPO, a Gaussian line at 7 km/s against the barycentre, by astropy's correction."""
    window = observe({(40, 20): (flux, 0, 0, 0)}, sigma=0, channels=1, steps=6)
    time, frequencies = window.time + days * 86164.09, REST + 8e3 * np.arange(-32, 32)
    with iers.conf.set_temp("auto_download", False):
        site = EarthLocation.from_geocentric(*stations().mean(axis=0), unit="m")
        target = SkyCoord(RA, DEC, unit="rad", frame="fk5")
        correction = target.radial_velocity_correction(
            obstime=Time(time / 86400, format="mjd"), location=site
        ).to_value("m/s")
    velocities = LIGHT * (1 - frequencies / REST) + correction[:, None]
    noise = observe({(0, 0): (0, 0, 0, 0)}, seed=days, channels=64, steps=6)
    data = window.data * np.exp(-(((velocities - VELOCITY) / 3e3) ** 2) / 2)[..., None] + noise.data
    return replace(noise, time=time, frequencies=frequencies, data=data, uvw=window.uvw * 1.4e9 / REST)


def test_two_dates_give_one_line_at_its_velocity():
    from spectral_cube import SpectralCube

    files = [write_ms(f"{days}.ms", line(days)) for days in (0, 183)]
    summary = tpurify(files, "a", outframe="BARY", restoringbeam="common", **AXIS, **GRID)
    assert not summary["warnings"] and [
        channel["solutions"]["I"]["iterdone"] for channel in summary["channels"][:2]
    ] == [0, 0]
    for path in ("a.image", "a.image.fits"):
        cube = SpectralCube.read(path, format="fits" if "fits" in path else "casa_image")
        profile = cube.with_spectral_unit(units.m / units.s, velocity_convention="radio")[:, 40, 20]
        velocities, values = profile.spectral_axis.value, np.asarray(profile.value)
        assert np.average(velocities, weights=values) == pytest.approx(VELOCITY, abs=100) and values.max() > 0.93


def test_the_velocity_is_tcleans(casa_config):
    write_ms("a.ms", line(), line(183))
    script = f"""
import casatasks, casapurify
from casacore.images import image
for name, task in (("theirs", casatasks.tclean), ("ours", casapurify.tpurify)):
    task("a.ms", imagename=name, niter=0, **{{**{AXIS}, "start": "-14km/s"}}, **{GRID})
    casatasks.immoments(f"{{name}}.image", moments=[1], includepix=[0.05, 2], outfile=f"{{name}}.velocity")
print(*(image(f"{{name}}.velocity").getdata()[0, 0, 40, 20] for name in ("theirs", "ours")))
"""
    done = python("-c", script)
    assert done.returncode == 0, done.stderr[-2000:]
    theirs, ours = map(float, done.stdout.split()[-2:])
    assert ours == pytest.approx(theirs, abs=0.1)


def test_absorption_is_named_and_can_be_imaged():
    vis, axis = write_ms("a.ms", line(flux=-1.0)), {**AXIS, "outframe": "BARY", "start": "7km/s", "nchan": 1}
    assert "positive=False" in tpurify(vis, "a", **axis, **GRID)["warnings"][0]
    summary = tpurify(vis, "b", positive=False, **axis, **GRID)
    assert not summary["warnings"] and summary["flux"]["I"] == pytest.approx(-0.97, abs=0.03)


def test_frames_and_channels_beyond_the_data():
    vis = write_ms("a.ms", observe())
    assert (
        "2 of the cube's 6 channels" in tpurify(vis, "a", specmode="cubedata", nchan=6, niter=0, **GRID)["warnings"][0]
    )
    assert (fits.getval("a.image.fits", "CRVAL4"), fits.getval("a.image.fits", "SPECSYS")) == (1.4e9, "TOPOCENT")
    tpurify(vis, "b", specmode="cube", niter=0, **GRID)
    assert (
        fits.getval("b.image.fits", "SPECSYS") == "LSRK"
        and 0 < abs(fits.getval("b.image.fits", "CRVAL4") / 1.4e9 - 1) < 2e-4
    )
    with pytest.raises(CasapurifyError, match="needs restfreq"):
        tpurify(vis, "c", specmode="cube", start="3km/s")
