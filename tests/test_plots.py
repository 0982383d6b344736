"""tplot and the run's picture, against skies whose places and angles are known."""

import tarfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from casacore import images
from matplotlib.figure import Figure
from matplotlib.image import imread
from released.record import HERE
from truth import LIGHT

from casapurify import CasapurifyError, tplot
from casapurify.interface.command_line import main

# Arcseconds east and north of the centre.
PLACE = np.array([12.0, -7.0])
EVPA = 30.0


def write_cube(name="a.fits", turn=0.0, flip=False, frequencies=(1.4e9,), rm=0.0, alpha=0.0, size=96, **cards):
    """One source under a beam of 6″ × 3″ at 40°. The pixels are 1″, and their axes are turned by so many degrees."""
    cosine, sine = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    matrix = np.array([[cosine, -sine], [sine, cosine]]) * [1 if flip else -1, 1]
    y, x = np.indices((size, size)) - size // 2
    east, north = np.tensordot(matrix, [x, y], 1) - PLACE[:, None, None]
    along = (north + 1j * east) * np.exp(-1j * np.radians(40))
    shape = 0.5 ** ((along.real / 3) ** 2 + (along.imag / 1.5) ** 2)
    frequencies = np.array(frequencies)
    polarized = 0.2 * np.exp(2j * (np.radians(EVPA) + rm * (LIGHT / frequencies) ** 2))
    spectra = np.array([1 + 0 * frequencies, polarized.real, polarized.imag]) * (frequencies / 1.4e9) ** alpha
    data = spectra.T[..., None, None] * shape
    data += 1e-4 * np.random.default_rng(0).standard_normal(data.shape)
    header = {"BUNIT": "Jy/beam", "BMAJ": 6 / 3600, "BMIN": 3 / 3600, "BPA": 40.0, **cards}
    step = frequencies[1] - frequencies[0] if len(frequencies) > 1 else 1e6
    axes = [
        ("RA---SIN", 150.0, 1 / 3600),
        ("DEC--SIN", 40.0, 1 / 3600),
        ("STOKES", 1, 1),
        ("FREQ", frequencies[0], step),
    ]
    for number, (kind, value, delta) in enumerate(axes, start=1):
        pixel = size // 2 + 1 if number < 3 else 1
        header |= {f"CTYPE{number}": kind, f"CRVAL{number}": value, f"CDELT{number}": delta, f"CRPIX{number}": pixel}
    header |= {f"PC{i + 1}_{j + 1}": matrix[i, j] for i in range(2) for j in range(2)}
    fits.writeto(name, data.astype("f4"), fits.Header(header), overwrite=True)
    return name


def artist(axes, name):
    axes.figure.draw_without_rendering()
    return next(child for child in axes.get_children() if child.get_gid() == name)


def on_sky(axes, on_page):
    """Arcseconds east and north, as the axes label places (…, 2) on the page."""
    if not hasattr(axes, "wcs"):
        return axes.transData.inverted().transform(on_page.reshape(-1, 2)).reshape(on_page.shape)
    world = axes.get_transform("world").inverted().transform(on_page.reshape(-1, 2)).reshape(on_page.shape)
    return (world - [150, 40]) * [3600 * np.cos(np.radians(40)), 3600] if axes.wcs.has_celestial else world


def position_angle(offset):
    return np.degrees(np.arctan2(offset[..., 0], offset[..., 1])) % 180


def tick_ends(axes):
    ticks = artist(axes, "ticks")
    return np.array([ticks.get_transform().transform(segment) for segment in ticks.get_segments()])


@pytest.mark.parametrize("coordinates", ["sky", "offset", "given axes"])
@pytest.mark.parametrize("layout", [{}, {"flip": True}, {"turn": 25}])
def test_the_source_its_ticks_and_the_beam_are_where_the_axes_say(coordinates, layout):
    given = Figure().subplots() if coordinates == "given axes" else None
    figure = tplot(write_cube(**layout), **({"axes": given} if given else {"coordinates": coordinates}))
    axes = figure.axes[0]
    assert given in (None, axes)
    ends = on_sky(axes, tick_ends(axes))
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    assert ends[lengths.argmax()].mean(axis=0) == pytest.approx(PLACE, abs=0.75)
    assert np.median(position_angle(ends[:, 1] - ends[:, 0])) == pytest.approx(EVPA, abs=0.3)

    [image] = axes.images
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    left, _, bottom, _ = image.get_extent()
    peak = image.get_transform().transform([left + column + 0.5, bottom + row + 0.5])
    assert on_sky(axes, peak) == pytest.approx(PLACE, abs=0.75)
    lower, upper = on_sky(axes, np.array([axes.bbox.min, [axes.bbox.xmax, axes.bbox.ymin]]))
    assert lower[0] > upper[0] and np.linalg.norm(upper - lower) < 70

    outline = on_sky(axes, artist(axes, "beam").get_verts())
    spans = outline[:, None] - outline
    longest = spans.reshape(-1, 2)[np.linalg.norm(spans, axis=-1).argmax()]
    assert (np.linalg.norm(longest), position_angle(longest)) == pytest.approx((6, 40), rel=0.15)
    bar = artist(axes, "scale")
    length = np.linalg.norm(np.diff(on_sky(axes, bar.get_transform().transform(bar.get_xydata())), axis=0))
    assert f"{length:.0f} arcsec" in [text.get_text() for text in axes.texts]


def test_ticks_on_the_page_run_from_up_towards_the_left():
    right, up = np.diff(tick_ends(tplot(write_cube()).axes[0]), axis=1)[:, 0].T
    assert np.median(np.degrees(np.arctan2(-right, up)) % 180) == pytest.approx(EVPA, abs=0.3)


WIDE = {"frequencies": np.linspace(1e9, 2e9, 16), "rm": 55.0, "alpha": -0.8}


@pytest.mark.parametrize(
    ("options", "angle"),
    [
        ({}, EVPA),
        ({"ticks": "field"}, EVPA + 90),
        ({"derotate": False, "channel": 15}, (EVPA + np.degrees(55 * (LIGHT / 2e9) ** 2)) % 180),
    ],
)
def test_the_rotation_of_a_cube_is_undone_on_request(options, angle):
    axes = tplot(write_cube(**WIDE), **options).axes[0]
    ends = on_sky(axes, tick_ends(axes))
    assert np.median(position_angle(ends[:, 1] - ends[:, 0])) == pytest.approx(angle, abs=0.5)


@pytest.mark.parametrize(("show", "value"), [("rm", 55), ("alpha", -0.8), ("polf", 20)])
def test_maps_of_any_cube_hold_the_truth(show, value):
    [image] = tplot(write_cube(**WIDE), show=show, **({"rmcenter": 50} if show == "rm" else {})).axes[0].images
    assert np.ma.median(image.get_array()) == pytest.approx(value, rel=0.01)
    assert show != "rm" or np.mean(image.get_clim()) == pytest.approx(50)


def test_a_line_shows_its_moments_and_its_spectrum():
    velocities = np.linspace(-100, 100, 21)
    with fits.open(write_cube(frequencies=1e11 * (1 - velocities * 1e3 / LIGHT), RESTFRQ=1e11), "update") as hdus:
        hdus[0].data *= np.exp(-((velocities - 20) ** 2) / 2 / 15**2)[:, None, None, None].astype("f4")
    peaks = [tplot("a.fits", show=show).axes[0].images[0].get_array() for show in ("auto", "mom1", "mom2")]
    brightest = peaks[0].argmax()
    assert [each.flat[brightest] for each in peaks] == pytest.approx([15 * np.sqrt(2 * np.pi), 20, 15], rel=0.01)
    assert tplot("a.fits", show="spectrum").axes[0].lines[0].get_ydata().max() == pytest.approx(1, abs=0.02)


def test_a_model_is_blurred_to_the_size_that_is_asked():
    with fits.open(write_cube(BUNIT="Jy/pixel"), "update") as hdus:
        hdus[0].data[:] = 0
        hdus[0].data[0, 0, 50, 40] = 2
    values = tplot("a.fits", blur="8arcsec", zoom="40arcsec").axes[0].images[0].get_array()
    assert values.shape == (40, 40) and values.max() == pytest.approx(2)
    assert np.sum(values > 1) == pytest.approx(np.pi * 4**2, rel=0.12)


def test_one_bright_pixel_of_a_large_image_is_still_drawn():
    plane = np.zeros((3001, 3001), "f4")
    plane[2251, 752] = 1
    fits.writeto("a.fits", plane, fits.Header({"CDELT1": -1e-4, "CDELT2": 1e-4}))
    values = tplot("a.fits", zoom=False).axes[0].images[0].get_array()
    assert len(values) < 2000 and np.argwhere(values == 1).tolist() == [[2251 // 2, 752 // 2]]


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("PNG", b"\x89PNG")])
def test_the_command_line_writes_each_format_from_a_casa_image(suffix, start):
    images.image(write_cube()).saveas("a.im")
    assert main(["tplot", "a.im", f"out/a.{suffix}", "contours=[0.1,0.5]", "offset=[10arcsec,-5arcsec]"]) == 0
    assert [path.read_bytes()[: len(start)] for path in Path("out").iterdir()] == [start]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("show", ["image", "model"])
def test_the_outputs_of_earlier_releases_are_drawn(version, show):
    with tarfile.open(HERE / f"format-{version}.tar.gz") as archive:
        archive.extractall(filter="data")
    axes = tplot("whole", show=show, zoom=False).axes[0]
    assert axes.images[0].get_array().max() == np.nanmax(fits.getdata(f"whole.{show}.fits")[0, 0])
    assert axes.wcs.wcs.crval == pytest.approx(WCS(fits.getheader("whole.image.fits")).wcs.crval[:2])


def test_figures_take_any_name_in_any_thread_and_change_no_setting():
    write_cube(OBJECT="$\\frac{ $")
    # Reading the backend would choose one, and load pyplot.
    names = [name for name in matplotlib.rcParams if name != "backend"]
    settings = [matplotlib.rcParams[name] for name in names]
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: tplot("a.fits", name), ["first.png", "second.png"]))
        tplot("a.fits", "third.png", title="$\\frac{ 星\n$")
    np.testing.assert_array_equal(imread("first.png"), imread("second.png"))
    assert [matplotlib.rcParams[name] for name in names] == settings


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"show": "rm"}, "No rotation measure"),
        ({"derotate": True}, "No rotation measure"),
        ({"show": "model"}, "no model"),
        ({"show": "mom1"}, "several channels"),
        ({"show": "spectrum"}, "no measured spectra"),
        ({"stokes": "V"}, "not V"),
        ({"channel": 3}, "Channel 3"),
        ({"offset": ["1deg", "0deg"]}, "none of the image"),
        ({"outfile": "a.jpg"}, ".pdf"),
        ({"imagename": "absent"}, "absent.image"),
    ],
)
def test_what_cannot_be_drawn_is_refused_and_an_earlier_figure_stays(options, cause):
    Path("a.pdf").write_text("earlier")
    with pytest.raises(CasapurifyError, match=cause):
        tplot(**{"imagename": write_cube(), "outfile": "a.pdf", **options})
    assert Path("a.pdf").read_text() == "earlier"
