"""Files as they really come give the image of their clean twin, or an error that names the cause."""

import os
import pickle
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from truth import (
    CIRCULAR,
    DEC,
    GRID,
    LINEAR,
    RA,
    RESPONSE,
    assert_sources_found,
    dirty_image,
    observe,
    pixels,
    snapshot,
    write_ms,
    write_uvfits,
)

from casapurify import CasapurifyError, tpolsara, tpurify
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection

CLEAN = observe()


def dirty(vis, stokes="IQUV", **parameters):
    return pixels(
        tpurify(vis, "dirty", stokes=stokes, niter=0, overwrite=True, nthreads=1, **GRID, **parameters), "residual"
    )


@pytest.fixture(scope="module")
def expected():
    stokes = CLEAN.data @ np.linalg.inv([RESPONSE[name] for name in CIRCULAR]).T
    return np.array(
        [dirty_image(CLEAN.uvw, CLEAN.frequencies, plane, CLEAN.weight[..., 0]) for plane in stokes.transpose(2, 0, 1)]
    )


def in_basis(window, names):
    """The same measurements as other correlations."""
    change = np.array([RESPONSE[name] for name in names]) @ np.linalg.inv(
        [RESPONSE[name] for name in window.correlations]
    )
    # A Stokes parameter is the mean of two correlations, so it has twice their weight.
    return replace(
        window, correlations=names, data=window.data @ change.T, weight=window.weight * (1 + (names[0] == "I"))
    )


def junk(window, random, **changes):
    """More rows, with wild data that the changes must keep out of the image."""
    rows = window.taken(rows=random.choice(len(window.uvw), 40))
    rows.data[:] = 1e4
    return replace(rows, **{name: change(rows) for name, change in changes.items()})


JUNK = {
    "flagged": {"flag": lambda rows: ~rows.flag},
    "NaN under a flag": {"flag": lambda rows: ~rows.flag, "data": lambda rows: rows.data * np.nan},
    "NaN": {"data": lambda rows: rows.data * np.nan},
    "Inf": {"data": lambda rows: rows.data + np.inf},
    "NaN uvw": {"uvw": lambda rows: rows.uvw * np.nan},
    "FLAG_ROW": {"columns": lambda rows: {"FLAG_ROW": True}},
    "autocorrelations": {"second": lambda rows: rows.first, "uvw": lambda rows: 0 * rows.uvw},
    "zero weights": {"weight": lambda rows: 0 * rows.weight},
    "negative weights": {"weight": lambda rows: -rows.weight},
    "NaN weights": {"weight": lambda rows: rows.weight * np.nan},
    "WEIGHT alone zeroed": {"columns": lambda rows: {"WEIGHT": 0 * rows.weight[:, 0]}},
    "exact zeros": {"data": lambda rows: 0 * rows.data},
}


@pytest.mark.parametrize("kind", JUNK)
def test_unsound_rows_are_left_out(kind, expected):
    vis = write_ms("a.ms", CLEAN, junk(CLEAN, np.random.default_rng(0), **JUNK[kind]))
    np.testing.assert_allclose(dirty(vis), expected, atol=2e-4)


def edit(path):
    return tables.table(str(path), readonly=False, ack=False)


def in_other_units(vis):
    for name, column, unit, size in (
        ("SPECTRAL_WINDOW", "CHAN_FREQ", "GHz", 1e9),
        ("FIELD", "PHASE_DIR", "deg", np.pi / 180),
        ("", "UVW", "km", 1e3),
    ):
        with edit(vis / name) as table:
            for row in range(table.nrows()):
                if table.iscelldefined(column, row):
                    table.putcell(column, row, table.getcell(column, row) / size)
            table.putcolkeyword(column, "QuantumUnits", [unit])


def scale_data(vis, factor):
    for column in ("DATA", "CORRECTED_DATA"):
        with edit(vis) as table:
            if column in table.colnames() and table.iscelldefined(column, 0):
                tables.taql(f"update $1 set {column} = {column} * {factor}", tables=[table])


def as_sum_of_hands(vis):
    scale_data(vis, 0.5)
    with edit(vis) as table:
        table.putkeyword("pyuvdata_polconv", "sum")


def in_millijansky(vis):
    scale_data(vis, 1e3)
    with edit(vis) as table:
        for column in {"DATA", "CORRECTED_DATA"} & set(table.colnames()):
            table.putcolkeyword(column, "QuantumUnits", ["mJy"])


# Other ways to store the same measurements.
RESTATED = {"units": in_other_units, "sum": as_sum_of_hands, "mJy": in_millijansky}


@pytest.mark.parametrize("kind", RESTATED)
def test_keywords_that_change_what_the_numbers_mean(kind, expected):
    vis = write_ms("a.ms", CLEAN)
    RESTATED[kind](vis)
    np.testing.assert_allclose(dirty(vis), expected, atol=2e-4)


def quirky(seed):
    """Write CLEAN as two windows, with a random mix of the ways in which real files differ."""
    random = np.random.default_rng(seed)
    cut = random.integers(1, 4)
    scale = 10.0 ** random.uniform(-25, 25)
    spectra, corrected = random.random(2) < 0.4
    windows = []
    for channels in (slice(cut), slice(cut, None)):
        window = in_basis(
            CLEAN.taken(random.permutation(len(CLEAN.uvw)), channels),
            [CIRCULAR, LINEAR, tuple("IQUV")][random.integers(3)],
        )
        window = window.taken(
            channels=slice(None, None, random.choice([1, -1])),
            correlations=list(random.permutation(window.correlations)),
        )
        window.weight *= scale
        windows += [window, junk(window, random, **JUNK[random.choice(list(JUNK)[:-2])])]
    for window in windows:
        if spectra:
            window.columns["WEIGHT_SPECTRUM"] = window.weight
        if corrected:
            window.columns["CORRECTED_DATA"] = window.data
            window.data = 0 * window.weight + 7j
    declared = [name for name in ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM", "CORRECTED_DATA") if random.random() < 0.5]
    vis = write_ms(f"odd name {seed}.ms", *windows, declared=declared, unused=random.integers(3))
    for change in RESTATED.values():
        if random.random() < 0.3:
            change(vis)
    return f"{vis}/"


@pytest.mark.parametrize("seed", range(20))
def test_random_mixes_of_quirks_match_the_clean_twin(seed, expected):
    np.testing.assert_allclose(dirty(quirky(seed)), expected, atol=2e-4)


@pytest.mark.parametrize("seed", range(3))
def test_quirks_do_not_change_the_solution(seed):
    clean = tpolsara(write_ms("a.ms", CLEAN), "a", **GRID)
    odd = tpolsara(quirky(seed), "b", **GRID)
    np.testing.assert_allclose(pixels(odd, "image"), pixels(clean, "image"), atol=2e-3)


@pytest.mark.parametrize("style", ["aips", "casa", "pyuvdata"])
def test_uvfits(style, expected):
    flagged = junk(CLEAN, np.random.default_rng(0), **JUNK["flagged"])
    names = ("uvw", "time", "first", "second", "data", "weight", "flag")
    both = replace(CLEAN, **{name: np.concatenate([getattr(CLEAN, name), getattr(flagged, name)]) for name in names})
    np.testing.assert_allclose(dirty(write_uvfits("a.uvfits", both, style)), expected, atol=2e-4)
    assert fits.getval("dirty.image.fits", "CRVAL1") == pytest.approx(150)


@pytest.mark.parametrize("hands", [("RR", "LL"), ("LL",), ("XX", "YY"), ("XX",)])
def test_parallel_hands_give_stokes_i_and_refuse_the_rest(hands):
    sources = {(40, 20): (1.0, 0, 0, 0)}
    vis = write_ms("a.ms", observe(sources, hands))
    assert_sources_found(tpurify(vis, "a", **GRID), sources)
    for task, stokes in ((tpurify, "U"), (tpolsara, "IQU")):
        with pytest.raises(CasapurifyError, match="cross-hands"):
            task(vis, "b", stokes=stokes, **GRID)


@pytest.mark.parametrize("names", [CIRCULAR, LINEAR])
def test_unequal_hands_do_not_mix_the_stokes_parameters(names):
    window = observe(correlations=names)
    window.weight *= [1, 0.2, 1, 0.1]
    vis = write_ms("a.ms", window)
    assert_sources_found(tpolsara(vis, "joint", stokes="IQUV", **GRID))
    assert_sources_found(tpurify(vis, "apart", stokes="IQUV", **GRID))
    np.testing.assert_allclose(
        pixels(tpolsara(vis, "dirty", stokes="IQUV", niter=0, **GRID), "residual"), dirty(vis), atol=0.03
    )


def test_sigma_describes_data_and_weight_describes_corrected_data(expected):
    wild = junk(CLEAN, np.random.default_rng(0))
    for column, datacolumn in (("SIGMA", "data"), ("WEIGHT", "corrected")):
        wild.columns = {"CORRECTED_DATA": 2 * wild.data, column: np.full((40, 4), 1e9 if column == "SIGMA" else 1e-18)}
        vis = write_ms(f"{column}.ms", replace(CLEAN, columns={"CORRECTED_DATA": 2 * CLEAN.data}), wild)
        np.testing.assert_allclose(dirty(vis, datacolumn=datacolumn), expected * (1 + (column == "WEIGHT")), atol=4e-4)


def test_columns_of_zeros_count_as_empty(expected):
    columns = {"CORRECTED_DATA": 0 * CLEAN.data, "WEIGHT_SPECTRUM": 0 * CLEAN.weight}
    np.testing.assert_allclose(dirty(write_ms("a.ms", replace(CLEAN, columns=columns))), expected, atol=2e-4)


def test_several_fields(expected):
    halves = [replace(CLEAN.taken(slice(k, None, 2)), columns={"FIELD_ID": k}) for k in (0, 1)]
    same = write_ms("same.ms", *halves, fields={"a": (RA, DEC), "b": (RA, DEC)})
    np.testing.assert_allclose(dirty(same), expected, atol=2e-4)
    other = replace(junk(CLEAN, np.random.default_rng(0)), columns={"FIELD_ID": 1})
    apart = write_ms("apart.ms", CLEAN, other, fields={"target": (RA, DEC), "3C286": (RA + 1, DEC)})
    with pytest.raises(CasapurifyError, match=r"0 \(target\), 1 \(3C286\).*field="):
        dirty(apart)
    np.testing.assert_allclose(dirty(apart, field="tar*"), expected, atol=2e-4)


@pytest.mark.parametrize(("frame", "astropy_frame"), [("J2000", "fk5"), ("ICRS", "icrs"), ("B1950", "fk4")])
def test_centres_in_each_frame(frame, astropy_frame, expected):
    truth = SkyCoord(RA, DEC, unit="rad", frame="fk5")
    stored = truth.transform_to(astropy_frame)
    vis = write_ms("a.ms", CLEAN, fields={"target": (stored.ra.rad, stored.dec.rad)}, frame=frame)
    np.testing.assert_allclose(dirty(vis), expected, atol=2e-4)
    centre = WCS(fits.getheader("dirty.image.fits")).celestial.pixel_to_world(32, 32)
    assert centre.transform_to("fk5").separation(truth).arcsec < 1e-3


def test_lists_reference_and_multi_ms(expected):
    parts = [str(write_ms(f"{k}.ms", CLEAN.taken(slice(k, None, 2)))) for k in (0, 1)]
    np.testing.assert_allclose(dirty(parts), expected, atol=2e-4)
    with tables.table(parts, ack=False) as joined:
        joined.rename("multi.ms")
    np.testing.assert_allclose(dirty("multi.ms"), expected, atol=2e-4)
    with tables.table(str(write_ms("all.ms", CLEAN, junk(CLEAN, np.random.default_rng(0)))), ack=False) as table:
        table.query("DATA_DESC_ID == 0", name="reference.ms").close()
    np.testing.assert_allclose(dirty("reference.ms"), expected, atol=2e-4)


WRITERS = {"ms": write_ms, "uvfits": write_uvfits}


def assert_same_chunks(found, expected):
    assert len(found) == len(expected) > 0
    for chunk, original in zip(found, expected, strict=True):
        for field in fields(original):
            np.testing.assert_array_equal(getattr(chunk, field.name), getattr(original, field.name))


@pytest.mark.parametrize("kinds", [["ms"], ["uvfits"], ["ms", "uvfits", "ms", "uvfits"]], ids="+".join)
def test_a_dataset_pickles_without_its_visibilities_and_reads_the_same_in_another_process(kinds):
    inputs = []
    for number, kind in enumerate(kinds):
        path = WRITERS[kind](f"{number}.{kind}", observe(seed=number, steps=96))
        inputs.append((Path(path), Selection(antenna="!3", spw="*:0;2~3")))
    dataset = open_dataset(inputs)
    chunks = list(dataset.read(5000))
    pickled = pickle.dumps(dataset)
    # Only the row numbers, of eight bytes each, grow with the data.
    rows = sum(len(piece.rows) for piece in dataset.pieces)
    assert len(pickled) < 8 * rows + 8000 * len(kinds)

    script = "import pickle, sys; pickle.dump(list(pickle.load(sys.stdin.buffer).read(5000)), sys.stdout.buffer)"
    child = subprocess.run([sys.executable, "-c", script], input=pickled, capture_output=True, check=True)
    assert_same_chunks(pickle.loads(child.stdout), chunks)


def test_shares_are_even_and_hold_each_row_once():
    paths = [write_ms(f"{number}.ms", CLEAN.taken(slice(100))) for number in range(3)]
    dataset = open_dataset([(path, Selection()) for path in paths])
    shares = [dataset.share(index, 3) for index in range(3)]
    assert [share.samples for share in shares] == [dataset.samples // 3] * 3
    for number in range(3):
        rows = np.concatenate([share.pieces[number].rows for share in shares])
        assert sorted(rows) == list(range(100))


@pytest.mark.parametrize("kind", WRITERS)
def test_reading_in_slabs_changes_nothing(kind, monkeypatch):
    dataset = open_dataset([(Path(WRITERS[kind](f"a.{kind}", CLEAN)), Selection(spw="*:1;3"))])
    at_once = list(dataset.read(1 << 20))
    monkeypatch.setattr("casapurify.io.observations.piece.SLAB_ROWS", 100)
    assert_same_chunks(list(dataset.read(1 << 20)), at_once)


def test_dysco(expected):
    with tables.table(str(write_ms("a.ms", CLEAN)), readonly=False, ack=False) as table:
        spec = {
            "dataBitCount": 12,
            "weightBitCount": 12,
            "distribution": "TruncatedGaussian",
            "normalization": "AF",
            "studentTNu": 0.0,
            "distributionTruncation": 2.5,
        }
        column = tables.makearrcoldesc("CORRECTED_DATA", 0j, shape=[4, 4], valuetype="complex", options=5)
        table.addcols(tables.maketabdesc(column), {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": spec})
        table.putcol("CORRECTED_DATA", 2 * CLEAN.data)
    np.testing.assert_allclose(dirty("a.ms"), 2 * expected, atol=2e-3)


def test_reading_leaves_no_trace_and_ignores_other_locks(expected, tmp_path):
    vis = write_ms("a.ms", CLEAN)
    hold = "import casacore.tables as c; t = c.table('a.ms', readonly=0, lockoptions='permanent', ack=0); input('\\n')"
    with subprocess.Popen([sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        before = snapshot(vis)
        np.testing.assert_allclose(dirty(vis), expected, atol=2e-4)
        assert snapshot(vis) == before
        with pytest.raises(CasapurifyError, match="another process"):
            dirty(vis, savemodel="modelcolumn")
        holder.communicate(b"\n")
    for lock in vis.rglob("table.lock"):
        # Until a keyword changes, casacore keeps the number of rows in the lock file alone.
        with tables.table(str(lock.parent), readonly=False, ack=False) as table:
            table.putkeyword("NOTE", "copied without its lock")
        lock.unlink()
    before = snapshot(vis)
    dirty(vis)
    assert snapshot(vis) == before
    for path in (*vis.rglob("*"), vis):
        path.chmod(0o555)
    # Root may write anywhere unless it gives that right up.
    launcher = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    command = [*launcher, sys.executable, "-m", "casapurify", "tpurify", vis, "ro", "niter=0", "imsize=64", "cell=12"]
    assert "read-only" in subprocess.run([*command, "savemodel=modelcolumn"], capture_output=True, text=True).stderr
    subprocess.run(command, check=True)
    np.testing.assert_allclose(fits.getdata("ro.residual.fits")[0, 0], expected[0], atol=2e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (JUNK["flagged"], "flagged"),
        (JUNK["autocorrelations"], "autocorrelation"),
        ({"data": lambda rows: 0 * rows.data}, "zero"),
    ],
)
def test_nothing_sound_to_image(changes, message, tmp_path):
    vis = write_ms("a.ms", junk(CLEAN, np.random.default_rng(0), **changes))
    with pytest.raises(CasapurifyError, match=message):
        tpurify(vis, "out/a", **GRID)
    assert not (tmp_path / "out").exists()
