"""The measurement equation, the data term and the normal operators, against the formulae."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from truth import ARCSEC, CIRCULAR, LINEAR, RESPONSE, fringes

from casapurify.backends.facets.gridder import FacetGridder
from casapurify.backends.wgridder import WGridder
from casapurify.core.grid import Grid
from casapurify.data.products import Products
from casapurify.data.statistics import gather_statistics
from casapurify.data.stokes import response
from casapurify.data.stream import Stream
from casapurify.imaging.paths.few_beams import factorise
from casapurify.imaging.paths.whitened import Whitened
from casapurify.jones.chain import Chain
from casapurify.jones.known_matrices import ArrayMueller, StationMatrices
from casapurify.model.equation.backend import Backend
from casapurify.model.equation.equation import MeasurementEquation
from casapurify.model.equation.shared_backend import SharedBackend
from casapurify.model.visibility_term import VisibilityTerm
from casapurify.parallel.workers import Workers
from casapurify.sky.band import Band
from casapurify.sky.pixels import Pixels
from casapurify.sky.points import Points
from casapurify.sky.sky import Sky
from casapurify.sky.spectra import Spectra

FREQUENCIES = np.array([1.0e9, 1.1e9])
GRID = Grid(21, 34, 600 * ARCSEC, 600 * ARCSEC)
ROWS = 150


def chunk_of(grid, names=CIRCULAR, stokes="IQU", w=1.0, cycles=0.3, frequencies=FREQUENCIES, seed=1):
    random = np.random.default_rng(seed)
    shape = len(names), ROWS, len(frequencies)
    return Products(
        uvw=random.uniform(-cycles, cycles, (ROWS, 3)) * 0.27 / grid.dx * [1, 1, w],
        frequencies=frequencies,
        time=np.zeros(ROWS),
        antenna1=random.integers(3, size=ROWS),
        antenna2=random.integers(3, size=ROWS),
        response=response(names, stokes),
        data=random.standard_normal((*shape, 2)).view(complex)[..., 0].astype("c8"),
        weights=random.random(shape).astype("f4"),
        unit=1.0,
    )


def data_term(grid, chunks, terms=(), gridder=None, **options):
    samples = Stream.of(chunks)
    backend = Backend(gridder=gridder or WGridder())
    equation = MeasurementEquation(grid=grid, backend=backend, chain=Chain(tuple(terms)), **options)
    statistics = gather_statistics(samples, chunks[0].response.shape[1])
    return VisibilityTerm(samples=samples, statistics=statistics, equation=equation)


def matrix(grid, chunk):
    """(row, channel, pixel), by the formula."""
    y, x = np.indices(grid.shape)
    return fringes(chunk.uvw, chunk.frequencies, -(x - grid.nx // 2) * grid.dx, (y - grid.ny // 2) * grid.dy)


def random_mueller(grid):
    return ArrayMueller(
        np.eye(3)[..., None, None] + 0.1 * np.random.default_rng(2).standard_normal((3, 3, *grid.shape)), grid
    )


def random_stations(grid):
    return StationMatrices(
        matrices=np.random.default_rng(3).standard_normal((3, 2, 2, *grid.shape, 2)).view(complex)[..., 0],
        matrix_of=np.arange(3)[None],
        times=np.zeros(1),
        basis=response(CIRCULAR, "IQUV").T.reshape(4, 2, 2),
        station_names=list("abc"),
        grid=grid,
    )


def points_on(grid, fluxes, pixels):
    return Points(fluxes, grid.places_of(np.array(pixels)), np.zeros((len(pixels), 3)), np.zeros((len(pixels), 2)))


@pytest.mark.parametrize("shape", [(32, 32), (33, 20), (9, 47)])
@pytest.mark.parametrize("cell", [1e-6 * ARCSEC, ARCSEC, 900 * ARCSEC])
@pytest.mark.parametrize("names", [CIRCULAR, ("YY", "XY", "XX", "YX")])
def test_phi_is_the_direct_fourier_sum(shape, cell, names):
    grid = Grid(*shape, 1.2 * cell, cell)
    chunk, image = chunk_of(grid, names, "IQUV"), np.random.default_rng(0).random((4, *shape))
    expected = np.einsum(
        "ps,rcn,sn->prc", [RESPONSE[name] for name in names], matrix(grid, chunk), image.reshape(4, -1)
    )
    found = data_term(grid, [chunk], accuracy=1e-8).expected(chunk, Pixels(image))
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_pixels_and_points_are_seen_through_each_stations_matrix():
    chunk, stations = chunk_of(GRID, stokes="IQUV"), random_stations(GRID)
    fluxes, image = np.array([[1.0], [0.3], [-0.2], [0.1]]), np.zeros((4, *GRID.shape))
    image[:, 5, 20] = fluxes[:, 0]
    coherency = np.reshape([RESPONSE[name] for name in CIRCULAR] @ fluxes, (2, 2))
    jones = stations.matrices[..., 5, 20]
    seen = jones[chunk.antenna1] @ coherency @ jones[chunk.antenna2].conj().swapaxes(1, 2)
    expected = seen.reshape(-1, 4).T[..., None] * matrix(GRID, chunk)[..., 5 * GRID.nx + 20]
    data = data_term(GRID, [chunk], [stations])
    for component in (Pixels(image), points_on(GRID, fluxes, [(5, 20)])):
        np.testing.assert_allclose(data.expected(chunk, component), expected, atol=1e-4 * np.abs(expected).max())


def rotating_spectra(grid, frequencies):
    band = Band(frequencies, np.full(len(frequencies), 1 / len(frequencies)), 0 * frequencies, "IQU", 2, rotating=True)
    return Spectra(
        band, *np.random.default_rng(4).uniform([[[-1]], [[20]]], [[[0]], [[30]]], (2, *grid.shape)).astype("f4")
    )


@pytest.mark.parametrize("case", ["plain", "mueller", "stations", "spectra", "whitened", "restricted"])
def test_each_operator_has_its_adjoint(case):
    frequencies = np.linspace(1e9, 1.1e9, 9) if case == "spectra" else FREQUENCIES
    chunks = [
        chunk_of(GRID, stokes="IQUV" if case == "stations" else "IQU", frequencies=frequencies, seed=n) for n in (1, 2)
    ]
    terms = {"plain": [], "stations": [random_stations(GRID)]}.get(case, [random_mueller(GRID)])
    data, random = data_term(GRID, chunks, terms, accuracy=1e-10), np.random.default_rng(0)
    operator = data.aperture(chunks[0]).pixel_operator(
        rotating_spectra(GRID, frequencies) if case == "spectra" else None
    )
    if case in ("whitened", "restricted"):
        operator = Whitened.of(data).restricted(random.random(2400) < (0.1 if case == "restricted" else 1))
    image = random.standard_normal(({"spectra": 6, "stations": 4}.get(case, 3), *GRID.shape))
    mapped = operator.forward(image)
    values = random.standard_normal((*mapped.shape, 2)).view(complex)[..., 0]
    assert np.vdot(mapped, values).real == pytest.approx(np.vdot(image, operator.adjoint(values)), rel=1e-4)


@pytest.mark.parametrize("names", [CIRCULAR, LINEAR])
@pytest.mark.parametrize(
    ("form", "w", "with_mueller"),
    [("toeplitz", 0, False), ("toeplitz", 0, True), ("lowrank", 0, False), ("lowrank", 0, True), ("lowrank", 1, False)],
)
def test_normal_forms_keep_the_cross_terms_of_unequal_hands(names, form, w, with_mueller):
    grid = Grid(11, 14, 600 * ARCSEC, 600 * ARCSEC) if w else GRID
    chunk, terms = chunk_of(grid, names, w=w, cycles=0.06), [random_mueller(grid)] * with_mueller
    data = data_term(grid, [chunk], terms)
    normal = factorise(data) if form == "lowrank" else data.fast_normal(None)
    phi = np.einsum("ps,rcn->prcsn", [RESPONSE[name][:3] for name in names], matrix(grid, chunk))
    if with_mueller:
        phi = np.einsum("prcsn,stn->prctn", phi, terms[0].matrix.reshape(3, 3, -1))
    phi, x = phi.reshape(1200, -1), np.random.default_rng(0).standard_normal((3, *grid.shape)).astype(np.float32)
    expected = (phi.conj().T @ (chunk.weights.ravel() * (phi @ x.ravel()))).real / data.weight
    np.testing.assert_allclose(normal.forward(x).ravel(), expected, atol=1e-4 * np.abs(expected).max())


def direct_fit(grid, chunks, sky):
    """The residual image and χ² of Stokes I."""
    residual, chi2 = 0, 0
    weight = sum(chunk.weights.sum(dtype=float) for chunk in chunks)
    for chunk in chunks:
        points = fringes(chunk.uvw, chunk.frequencies, *sky.points.places.T) @ sky.points.fluxes[0]
        misfit = chunk.data[0] - matrix(grid, chunk) @ sky.image.ravel() - points
        residual += np.einsum("rc,rcn->n", chunk.weights[0] * misfit, matrix(grid, chunk).conj()).real / weight
        chi2 += np.sum(chunk.weights[0] * np.abs(misfit) ** 2) / weight
    return residual.reshape(grid.shape), chi2


@pytest.mark.parametrize("gridder", [WGridder(), FacetGridder()], ids=lambda gridder: type(gridder).__name__)
def test_passes_stay_right_as_the_sky_changes(gridder):
    """The two windows share their FFTs, there are enough points to be kept, and rough passes build on each other."""
    grid, random = Grid(40, 48, 300 * ARCSEC, 300 * ARCSEC), np.random.default_rng(0)
    chunks = [chunk_of(grid, ("I",), "I", frequencies=FREQUENCIES * scale, seed=n) for n, scale in enumerate((1, 0.7))]
    data = data_term(grid, chunks, gridder=gridder)
    points = points_on(grid, 0.1 * random.random((1, 60)), random.uniform(2, 38, (60, 2)))
    sky = Sky.of(Pixels(0.01 * random.random((1, *grid.shape), "f4")), points)
    for rough in (False, True, True, False):
        sky = sky.with_image(sky.image + 1e-3 * random.random(sky.image.shape, "f4"))
        sky = sky.with_points(sky.points.with_fluxes(sky.points.fluxes * np.where(random.random(60) < 0.1, 1.5, 1)))
        fit, (residual, chi2) = data.fit(sky, rough), direct_fit(grid, chunks, sky)
        assert fit.is_exact != rough and fit.chi2 == pytest.approx(chi2, rel=1e-3)
        np.testing.assert_allclose(fit.residual[0], residual, atol=(0.1 if rough else 0.005) * fit.thermal_noise)


def test_a_new_term_is_never_given_an_old_prediction():
    chunk, sky = chunk_of(GRID), Sky.of(Pixels(np.random.default_rng(0).random((3, *GRID.shape), "f4")))
    data, terms = data_term(GRID, [chunk]), [random_mueller(GRID)]
    before = data.fit(sky)
    after = data.with_equation(chain=Chain(tuple(terms))).fit(sky)
    assert after.chi2 == pytest.approx(data_term(GRID, [chunk], terms).fit(sky).chi2) != pytest.approx(before.chi2)


def test_a_sky_cannot_be_changed():
    sky = Sky.of(Pixels(np.ones((1, 4, 4))), points_on(GRID, np.ones((1, 1)), [(1, 1)]))
    for array in (sky.image, sky.points.fluxes, sky.points.places):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 2
    with pytest.raises(FrozenInstanceError):
        sky.pixels.image = 0


class ThreeProcesses(Workers):
    """Work is divided as for three, and all done here."""

    processes = 3


@pytest.mark.parametrize("side", [10, 41])
def test_a_divided_transform_is_the_whole_one(side):
    grid = Grid(side, side + 2, 600 * ARCSEC, 600 * ARCSEC)
    chunks = [chunk_of(grid, ("I",), "I")]
    sky = Sky.of(
        Pixels(np.random.default_rng(0).random((1, *grid.shape), "f4")), points_on(grid, np.ones((1, 1)), [(3.3, 4)])
    )
    data = data_term(grid, chunks)
    backend = SharedBackend(gridder=WGridder(), workers=ThreeProcesses())
    residual, chi2 = direct_fit(grid, chunks, sky)
    fit = replace(data, equation=replace(data.equation, backend=backend)).fit(sky)
    np.testing.assert_allclose(fit.residual[0], residual, atol=1e-4 * np.abs(residual).max())
    assert fit.chi2 == pytest.approx(chi2, rel=1e-4)
