"""A Jones matrix for each station, against J_a B J_b† summed directly."""

import numpy as np
import pytest
from casacore import tables
from truth import CIRCULAR, GRID, LINEAR, RESPONSE, SOURCES, assert_sources_found, cosines, fringes, observe, write_ms

from casapurify import CasapurifyError, tpolsara

STATIONS = 7
Y, X = (np.mgrid[:64, :64] - 32) / 32


def seen_through(jones, correlations=CIRCULAR, sigma=0.03):
    """`jones` is (time, station, 2, 2, y, x), with the track cut into equal parts."""
    window = observe(correlations=correlations, antennas=STATIONS, sigma=sigma)
    window.data -= observe(correlations=correlations, antennas=STATIONS, sigma=0).data
    stamps, index = np.unique(window.time, return_inverse=True)
    slot = index * len(jones) // len(stamps)
    for (y, x), stokes in SOURCES.items():
        brightness = (np.array([RESPONSE[name] for name in correlations]) @ stokes).reshape(2, 2)
        first, second = jones[..., y, x][slot, window.first], jones[..., y, x][slot, window.second]
        apparent = (first @ brightness @ second.conj().swapaxes(1, 2)).reshape(-1, 1, 4)
        window.data += fringes(window.uvw, window.frequencies, *cosines(y, x)) * apparent
    return window, stamps.reshape(len(jones), -1).mean(axis=1)


def names_in(vis):
    with tables.table(f"{vis}/ANTENNA", ack=False) as table:
        return table.getcol("NAME")


def scattered(seed=0):
    """For each station: any phase, a gain, and leakage and a phase that change across the field."""
    random = np.random.default_rng(seed)
    slopes = random.normal(0, 0.1, (3, STATIONS, 2, 2, 2)).view(complex)[..., None]
    phase = random.uniform(-3, 3, (STATIONS, 1, 1, 1, 1)) + random.normal(0, 0.5, (STATIONS, 1, 1, 1, 1)) * X
    return np.exp(1j * phase) * (np.eye(2)[..., None, None] + slopes[0] + slopes[1] * X + slopes[2] * Y)


def test_each_stations_leakage_is_removed_to_the_noise():
    window, _ = seen_through(scattered()[None])
    vis = write_ms("a.ms", window)
    np.savez("jones.npz", **dict(zip(names_in(vis), scattered(), strict=False)))
    summary = tpolsara(vis, "a", stokes="IQUV", mueller="jones.npz", savemodel="modelcolumn", nthreads=1, **GRID)
    assert_sources_found(summary, tolerance=0.01)
    assert summary["converged"] and summary["residual_noise_like"]
    assert summary["chi2_reduced"] == pytest.approx(dict.fromkeys(summary["chi2_reduced"], 1), abs=0.15)
    with tables.table(str(vis), ack=False) as table:
        assert (table.getcol("MODEL_DATA") - window.data).real.std() == pytest.approx(0.03, rel=0.05)


def test_unequal_hands_do_not_pass_apparent_v_off_as_i():
    squint = np.broadcast_to(np.diag([1.2, 0.8])[..., None, None], (1, STATIONS, 2, 2, 1, 1)) + 0 * X
    window, _ = seen_through(squint)
    window.weight[..., 3] /= 4
    summary = tpolsara(write_ms("a.ms", window), "a", mueller=np.diag([1.2, 0.8]), **GRID)
    # The sky's own V, which is not imaged, leaks 0.04 Jy into I.
    assert_sources_found(summary, tolerance=0.05)


@pytest.mark.parametrize("options", [{}, {"memory": "50kB", "weighting": "briggs"}])
def test_two_sizes_of_dish_and_feeds_that_turn(options):
    turns = np.array([[[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]] for a in (-0.7, 0.6)])[..., None, None]
    small, large = (turns * np.exp(-(X**2 + Y**2) / width) for width in (2.0, 0.4))
    window, times = seen_through(np.stack([small] * 2 + [large] * (STATIONS - 2), axis=1), LINEAR, sigma=0.01)
    vis = write_ms("a.ms", window)
    mueller = {"time": times, "*": large, **dict.fromkeys(names_in(vis)[:2], small)}
    summary = tpolsara(vis, "a", stokes="IQUV", mueller=mueller, nthreads=1, **GRID, **options)
    assert_sources_found(summary, tolerance=0.01)
    assert summary["converged"] and summary["chi2_reduced"]["visibilities"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ({"nobody": np.eye(2)}, {}, "names nobody"),
        ({}, {}, "no station"),
        ({"first": np.eye(2)}, {}, "no Jones matrix for"),
        ({"*": np.eye(4)}, {}, r"shape \(4, 4\)"),
        ({"*": np.full((2, 2), np.nan)}, {}, "finite"),
        ({"*": np.zeros((2, 2))}, {}, "is zero"),
        ({"*": [np.eye(2)] * 2}, {}, "as long as"),
        ({"*": [np.eye(2)] * 2, "time": [58849.1, 58849.2]}, {}, "MJD in seconds"),
        ({"*": [np.eye(2)] * 2, "time": [2, 1]}, {}, "rising"),
        ({"*": np.eye(2)}, {"selfcal": "p"}, "one or the other"),
        ({"*": np.eye(2)}, {"normal": "lowrank", "imsize": 32}, "each station"),
    ],
)
def test_bad_tables_are_refused(table, options, cause):
    vis = write_ms("a.ms", observe(antennas=STATIONS))
    table = {names_in(vis)[0] if name == "first" else name: entry for name, entry in table.items()}
    with pytest.raises(CasapurifyError, match=cause):
        tpolsara(vis, "a", mueller=table, **{**GRID, **options})


@pytest.mark.parametrize("content", [b"", b"not an archive"])
def test_an_unreadable_archive_is_refused(content, tmp_path):
    (tmp_path / "jones.npz").write_bytes(content)
    with pytest.raises(CasapurifyError, match="Cannot read the mueller file"):
        tpolsara(write_ms("a.ms", observe(antennas=STATIONS)), "a", mueller=tmp_path / "jones.npz", **GRID)


def test_the_constrained_problem_takes_station_terms():
    jones = np.array([[1, 0.2j], [-0.1, 0.9]])[..., None, None] + 0 * X
    window, _ = seen_through(np.array([[np.eye(2)[..., None, None] + 0 * X] + [jones] * (STATIONS - 1)]))
    vis = write_ms("a.ms", window)
    mueller = {names_in(vis)[0]: np.eye(2), "*": jones}
    summary = tpolsara(vis, "a", stokes="IQUV", mueller=mueller, epsilon="chi2", niter=90, nthreads=1, **GRID)
    assert_sources_found(summary, tolerance=0.03)
    assert summary["residual_over_bound"] == pytest.approx(1, abs=0.03)
