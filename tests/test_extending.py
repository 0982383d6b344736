"""The examples of docs/extending.md, and what a component of the user's must work with."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from casacore import tables
from conftest import ROOT
from test_islands import blob
from truth import ARCSEC, CELL, GRID, SOURCES, assert_sources_found, cosines, observe, pixels, restored_truth, write_ms

from casapurify import tpolsara, tpurify
from casapurify.errors import ParameterError
from casapurify.interface.command_line import main

CENTRE, RADIUS, FLUXES = (30.3, 42.6), 4.2, np.array([2.0, 0.3, -0.2, 0])


@pytest.fixture(autouse=True)
def _examples(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")


@pytest.mark.parametrize("name", ["denoiser", "delay", "disk"])
def test_the_page_shows_each_example_as_it_is(name):
    assert (ROOT / "examples" / f"{name}.py").read_text() in (ROOT / "docs" / "extending.md").read_text()


def test_a_denoiser_is_the_prior(monkeypatch):
    from denoiser import Denoise, Denoiser

    sky = {**blob(20, 24, 3, 1.0), **blob(42, 40, 2, 0.5)}
    vis, steps, prox = write_ms("a.ms", observe(sky)), [], Denoise.prox
    monkeypatch.setattr(Denoise, "prox", lambda self, point, step: steps.append(step) or prox(self, point, step))
    summary = tpurify(vis, "a", prior=Denoiser, normal="toeplitz", **GRID)
    error = pixels(summary, "image")[0] - restored_truth(summary, sky)[0]
    assert summary["converged"] and len(steps) > summary["iterdone"] and error.std() < 1.5 * summary["noise"]["I"]
    assert summary["flux"]["I"] == pytest.approx(1.5, rel=0.03)
    assert main(["tpurify", str(vis), "b", "prior=denoiser:Denoiser", "imsize=64", "cell=12arcsec", "niter=6"]) == 0


def disk_and_points():
    """The disk is a direct sum over rings of small pieces."""
    radii, angles = np.meshgrid(RADIUS * np.sqrt((np.arange(24) + 0.5) / 24), np.linspace(0, 2 * np.pi, 40)[:-1])
    places = np.column_stack([(radii * np.sin(angles)).ravel(), (radii * np.cos(angles)).ravel()]) + CENTRE
    disk = {tuple(place): FLUXES / len(places) for place in places}
    return {**disk, **SOURCES}


def rough_guess():
    from disk import Disk

    return Disk(place=cosines(CENTRE[0] + 1, CENTRE[1] - 1), shape=[1.5 * RADIUS * CELL * ARCSEC])


@pytest.mark.parametrize("task", [tpurify, tpolsara])
def test_a_disk_is_fitted_drawn_and_predicted(task):
    sky = disk_and_points()
    vis = write_ms("a.ms", observe(sky))
    summary = task(vis, "a", components=[rough_guess()], normal="toeplitz", savemodel="modelcolumn", **GRID)
    [disk] = summary["components"]
    planes = len(disk["fluxes"])
    assert summary["converged"] and disk["kind"] == "Disk" and not summary["warnings"]
    np.testing.assert_allclose(disk["fluxes"], FLUXES[:planes], atol=0.02)
    np.testing.assert_allclose(np.array(disk["place"]) / ARCSEC, np.array(cosines(*CENTRE)) / ARCSEC, atol=0.05 * CELL)
    assert disk["shape"][0] == pytest.approx(2 * RADIUS * CELL * ARCSEC, rel=0.01)
    assert summary["flux"]["I"] == pytest.approx(3.5, rel=0.02)
    assert_sources_found(summary)
    error = pixels(summary, "image") - restored_truth(summary, sky)[:planes]
    assert error.std() < 2 * summary["noise"]["I"]
    with tables.table(str(vis), ack=False) as table:
        intensity = table.getcol("MODEL_DATA")[..., [0, 3]].mean(axis=-1)
    assert np.std(intensity - observe(sky, sigma=0).data[..., [0, 3]].mean(axis=-1)) < 0.01


def test_a_restart_goes_on_with_the_disk_and_refuses_to_lose_it():
    vis = write_ms("a.ms", observe(disk_and_points()))
    options = {**GRID, "normal": "toeplitz", "pb": "airy"}
    first = tpurify(vis, "a", components=[rough_guess()], **options)
    with pytest.raises(ParameterError, match="had the components Disk"):
        tpurify(vis, "a", restart=True, **options)
    second = tpurify(vis, "a", components=[rough_guess()], restart=True, niter=0, **options)
    assert second["components"] == first["components"]
    assert np.nanmax(np.abs(pixels(second, "residual"))) < 6 * first["noise"]["I"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"prior": dict}, "parts.Prior"), ({"jones": [dict]}, "parts.StationTerm"), ({"components": [3]}, "parts.Source")],
)
def test_an_extension_of_the_wrong_kind_is_refused(options, message):
    with pytest.raises(ParameterError, match=message):
        tpurify("a.ms", "a", **options)
    assert not list(Path().iterdir())


def test_a_shape_that_starts_at_zero_is_refused():
    with pytest.raises(ParameterError, match="none that is zero"):
        tpurify("a.ms", "a", components=[replace(rough_guess(), shape=[0])])
