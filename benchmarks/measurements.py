"""tstat, the list, the spectra and the sky model against the truth: python benchmarks/measurements.py [section …]

`rm_tools` needs RM-Tools and `sky_model` needs DP3, which install from PyPI. `gallery` redraws the figures of
docs/figures.md. A scene's images are made once and kept, so delete out/benchmarks/kept after a change of the imager.
"""

import json
import shutil
import tarfile
from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables
from harness import M87, OBSERVED, OUT, ROOT, job, realistic, run_sections, scene_file, timed
from scipy import ndimage

from casapurify import tplot, tpolsara, tpurify, tsimulate, tstat
from casapurify.io.images.image_reader import read_image
from casapurify.run.stored_spectra import stored_spectra
from casapurify.sky.points import Points

SEEDS = range(3)
KEPT = OUT / "kept"


def kept(task, vis, name, **parameters):
    if not (KEPT / f"{name}.summary.json").exists():
        task(vis, KEPT / name, overwrite=True, **parameters)
    return KEPT / name


def imaged(name, seed=0):
    case = job(name, seed)
    extra = {"faradaycube": True} if name == "faraday" else {}
    task = tpolsara if case.task == "tpolsara" else tpurify
    return kept(task, case.vis, f"{name}-{seed}", **case.parameters, **extra)


def rms(values):
    values = np.array(values)[np.isfinite(values)]
    return f"{np.sqrt(np.mean(values**2)):.2f} ({len(values)})" if len(values) else ""


def region_scores(scene, prefix, seed):
    """Errors over the stated ones in 25 circles, of half a beam to three in radius, most of them on emission."""
    header, random = fits.getheader(f"{prefix}.image.fits"), np.random.default_rng(seed)
    frequency, beam = header["CRVAL4"], np.sqrt(header["BMAJ"] * header["BMIN"]) * 3600 / scene.cell
    truth, lower = (realistic.restored(scene, header, factor * frequency) for factor in (1, 0.9999))
    step = (realistic.LIGHT / frequency) ** 2 * (0.9999**-2 - 1)
    y, x = np.indices(truth[0].shape)
    is_seen = np.hypot(y - scene.size // 2, x - scene.size // 2) * scene.cell < (1200 if scene.pointings else np.inf)
    places = [random.choice(np.argwhere(is_seen & (truth[0] > least * scene.noise))) for least in [30] * 20 + [-1] * 5]
    radii = beam * np.exp(random.uniform(np.log(0.5), np.log(3), 25))
    texts = [f"circle[[{at[1]}pix, {at[0]}pix], {radius}pix]" for at, radius in zip(places, radii, strict=True)]
    for at, radius, found in zip(places, radii, tstat(prefix, texts), strict=True):
        inside = np.hypot(y - at[0], x - at[1]) <= radius
        (i, q, u), (low_i, low_q, low_u) = (
            image[:, inside].sum(axis=1) / (np.pi / np.log(16) * beam**2) for image in (truth, lower)
        )
        expected = {"I": i, "P": np.hypot(q, u), "RM": np.angle((low_q + 1j * low_u) * (q - 1j * u)) / 2 / step}
        expected["ALPHA"] = np.log(abs(low_i / (i or 1)) or 1) / np.log(0.9999)
        yield [
            (found[name] - value) / found[f"E_{name}"] if name in found else np.nan for name, value in expected.items()
        ]


def regions(report):
    report.table("tstat: rms of errors over stated errors, and their number", "Scene", "Seed", "I", "P", "RM", "Index")
    for name in ("faraday", "mosaic"):
        scores = [list(region_scores(realistic.draw(name, seed), imaged(name, seed), seed)) for seed in SEEDS]
        for label, rows in (*zip(SEEDS, scores, strict=True), ("all", np.concatenate(scores))):
            report.row(name, label, *map(rms, np.transpose(rows)))


def list_scores(scene, prefix, boxes):
    """A point's rows lie within a beam of it. An extended source's are the EXTENDED ones within its box."""
    rows, header = fits.getdata(f"{prefix}.sources.fits"), fits.getheader(f"{prefix}.image.fits")
    x, y = WCS(header).celestial.wcs_world2pix(rows["RA"], rows["DEC"], 0)
    sigma = json.loads(prefix.with_name(f"{prefix.name}.summary.json").read_text())["noise"]["I"]
    apart = np.hypot(y[:, None] - scene.places[:, 0], x[:, None] - scene.places[:, 1])
    is_near = (apart == apart.min(axis=1, keepdims=True)) & (apart < header["BMAJ"] * 3600 / scene.cell)
    is_near &= np.abs(np.log(np.abs(rows["I"][:, None] / scene.points.flux))) < np.log(3)
    on_extended = np.array(
        [(y >= top) & (y < bottom) & (x >= left) & (x < right) for top, left, bottom, right in boxes]
    ).T
    on_extended &= (rows["EXTENDED"] & ~is_near.any(axis=1))[:, None]
    counts = is_near.sum(axis=0)[scene.points.flux > 10 * sigma]
    is_false = ~(is_near.any(axis=1) | on_extended.any(axis=1))
    return counts, on_extended.sum(axis=0), is_false


def boxes_of(image):
    """Those of the extended sources. Any that overlap are one."""
    windows = ndimage.find_objects(ndimage.label(ndimage.maximum_filter(image > 0, 9))[0])
    return [(rows.start, columns.start, rows.stop, columns.stop) for rows, columns in windows]


def listed_scenes():
    for seed in SEEDS:
        yield "survey", seed, realistic.draw("survey", seed), imaged("survey", seed)
        scene = replace(realistic.draw("deep-field", seed), gain_error=0.02)
        vis = scene_file("gain-errors-2", scene, seed)
        prefix = kept(tpurify, vis, f"gain-errors-2-{seed}", imsize=scene.size, cell=f"{scene.cell}arcsec")
        yield "deep-field, 2% errors", seed, scene, prefix


def lists(report):
    report.table("The source list", "Scene", "Seed", "Points above 10σ, listed once", "Extended, once", "False rows")
    for name, seed, scene, prefix in listed_scenes():
        points, extended, is_false = list_scores(scene, prefix, boxes_of(scene.diffuse.flux))
        report.row(name, seed, *(f"{np.sum(each == 1)} of {len(each)}" for each in (points, extended, is_false)))


def rm_tools(report):
    folder = OUT / "rm-tools"
    shutil.rmtree(folder, ignore_errors=True)
    prefix = imaged("faraday")
    shutil.copytree(f"{prefix}.spectra", folder)
    rows, scores = fits.getdata(f"{prefix}.sources.fits"), []
    for row in np.flatnonzero(np.isfinite(rows["RM"]) & ~rows["EXTENDED"] & (rows["I"] > 10 * rows["E_I"])):
        timed(["rmsynth1d", folder / f"{row}.dat", "-S"], MPLBACKEND="Agg")
        found = json.loads((folder / f"{row}_RMsynth.json").read_text())
        scores.append(
            (found["phiPeakPIfit_rm2"] - rows["RM"][row]) / np.hypot(found["dPhiPeakPIfit_rm2"], rows["E_RM"][row])
        )
    timed(["rmtools_peakfitcube", f"{prefix}.FDF_clean_tot.fits", f"{prefix}.frequencies.txt", f"{folder}/", "-p"])
    theirs = np.squeeze(fits.getdata(folder / "phiPeakPIfit_rm2.fits"))
    ours, error = (np.squeeze(fits.getdata(f"{prefix}.{kind}.fits")) for kind in ("rm", "rm.error"))
    is_near = (np.abs(theirs - ours) < 3 * error)[np.isfinite(ours)]
    report.table("RM-Tools' RM less ours", "Points: rms over the error, and number", "Pixels within three errors")
    report.row(rms(scores), f"{is_near.mean():.0%}")


def are_points(prefix, rows):
    header, points = fits.getheader(f"{prefix}.model.fits"), fits.getdata(f"{prefix}.model.fits", "POINTS")
    x, y = WCS(header).celestial.wcs_world2pix(rows["RA"], rows["DEC"], 1)
    east, north = (np.radians((at - header[f"CRPIX{axis}"]) * header[f"CDELT{axis}"]) for axis, at in ((1, x), (2, y)))
    return np.hypot(east[:, None] - points["L"], north[:, None] - points["M"]).min(axis=1) < np.radians(
        header["CDELT2"]
    )


def sum_of_points(prefix, uvw, frequencies):
    """(Stokes, row, channel): the visibilities of a stored model's points, by a direct sum."""
    model = read_image(prefix.with_name(f"{prefix.name}.model.fits"))
    skies = stored_spectra(model).values()
    points = next(iter(skies)).points if skies else Points.from_flat_table(model.points.points[:, 1:])
    baselines = uvw[:, None] * frequencies[:, None] / realistic.LIGHT
    directions = np.column_stack([points.places, np.sqrt(1 - np.sum(points.places**2, axis=1)) - 1])
    tapers = np.einsum("rci,kij,rcj->rck", baselines[..., :2], points.covariances, baselines[..., :2])
    fringes = np.exp(2j * np.pi * baselines @ directions.T - 2 * np.pi**2 * tapers)
    return np.sum(fringes * points.by_channel(frequencies)[:, None], axis=-1)


def sky_model(report):
    """Only points are in these skies."""
    report.table("DP3's prediction less the points' sum, over the largest visibility", "Scene", "I", "Q + iU")
    for name, task in (("deep-field", tpurify), ("faraday", tpolsara)):
        scene = realistic.draw(name)
        scene = replace(scene, diffuse=replace(scene.diffuse, flux=0 * scene.diffuse.flux))
        vis = scene_file(f"{name}-points", scene)
        prefix = kept(task, vis, f"{name}-points", imsize=scene.size, cell=f"{scene.cell}arcsec")
        # A source that the list has from the image alone is no point of the model.
        rows = fits.getdata(f"{prefix}.sources.fits")
        others = {f"s{row}" for row in np.flatnonzero(~are_points(prefix, rows))}
        lines = prefix.with_name(f"{prefix.name}.skymodel").read_text().splitlines(keepends=True)
        (OUT / "points.skymodel").write_text("".join(line for line in lines if line.split(",")[2] not in others))
        options = (
            f"msin={vis} msout={OUT}/dp3.ms msout.overwrite=true steps=[predict] predict.sourcedb={OUT}/points.skymodel"
        )
        timed([shutil.which("DP3") or "DP3.py", *options.split()], OPENBLAS_NUM_THREADS="1")
        with tables.table(str(OUT / "dp3.ms"), ack=False) as table:
            data, uvw = table.getcol("DATA")[::20], table.getcol("UVW")[::20]
        i, *linear = sum_of_points(prefix, uvw, scene.freqs)
        # DP3 takes every feed for a linear one.
        found = (
            (data[..., 0] + data[..., 3]) / 2,
            (data[..., 0] - data[..., 3]) / 2 + 1j * (data[..., 1] + data[..., 2]) / 2,
        )
        expected = i, linear[0] + 1j * linear[1] if linear else 0
        report.row(
            name,
            *(f"{np.abs(one - other).max() / np.abs(i).max():.1e}" for one, other in zip(found, expected, strict=True)),
        )


def line_cube():
    """A thin, turning disk in CO."""
    y, x = np.mgrid[-48:48, -48:48]
    along, across = 0.87 * x + 0.5 * y, (0.87 * y - 0.5 * x) / 0.55
    radius = np.hypot(along, across) + 1e-9
    speed = 110 * np.tanh(radius / 9) * along / radius
    velocities = np.linspace(-160, 160, 17)[:, None, None]
    planes = 1e-3 * np.exp(-radius / 11 - (velocities - speed) ** 2 / 2 / 16**2)
    rest = 115.271e9
    step = -rest * 20e3 / realistic.LIGHT
    header = fits.Header({"CDELT1": -0.25 / 3600, "CDELT2": 0.25 / 3600, "BUNIT": "Jy/pixel"})
    files = []
    for channel, plane in enumerate(planes):
        files.append(KEPT / f"disk-{channel}.ms")
        if not files[-1].exists():
            fits.writeto(KEPT / "disk.fits", plane, header, overwrite=True)
            frequency = f"{rest + step * (channel - 8)}Hz"
            tsimulate(
                KEPT / "disk.fits", files[-1], frequency=frequency, chanwidth=f"{-step}Hz", sigma=0.01, seed=channel
            )
    return kept(tpurify, files, "disk", imsize=96, cell="0.25arcsec", specmode="cubedata", restfreq=f"{rest}Hz")


def gallery(report):
    if not (KEPT / "antennae.summary.json").exists():
        with tarfile.open(OBSERVED / "antennae.ms.tar.gz") as archive:
            archive.extractall(KEPT / "unpacked", filter="data")
    mosaic = next((KEPT / "unpacked").glob("*.ms"))
    jet = kept(tpolsara, OBSERVED / "vlba-3c111-15ghz.uvfits", "3c111", imsize=256, cell="0.1mas")
    ring = kept(tpolsara, OBSERVED / "eht-m87-apr11-lo.uvfits", "m87", leakage="LM,AZ,PV", **M87)
    figures = {
        "jet": (jet, {}),
        "ring": (ring, {"show": "model"}),
        "rm": (imaged("faraday"), {"show": "rm", "rmcenter": 60, "ticks": "field"}),
        "spectrum": (imaged("faraday"), {"show": "spectrum", "source": 1}),
        "mosaic": (kept(tpurify, mosaic, "antennae", imsize=512, cell="0.2arcsec", phasecenter=12, selfcal="auto"), {}),
        "velocity": (line_cube(), {"show": "mom1"}),
    }
    report.table("The gallery", "Figure")
    for name, (prefix, options) in figures.items():
        path = ROOT / "docs" / "figures" / f"tplot-{name}.png"
        tplot(prefix, **options).savefig(path, dpi=80, bbox_inches="tight")
        report.row(path.relative_to(ROOT))


if __name__ == "__main__":
    run_sections("measurements", regions, lists, rm_tools, sky_model, gallery)
