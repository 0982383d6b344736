"""CASA's selection syntax picks exactly the samples that it names."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from truth import LIGHT, observe, scans, stations, write_ms

from casapurify import CasapurifyError
from casapurify.io.observations.dataset import open_dataset
from casapurify.io.observations.selection import Selection
from casapurify.io.observations.syntax import format_time

WINDOW = observe(channels=6)
# These broadcast to (row, channel).
FIRST = WINDOW.first[:, None]
SECOND = WINDOW.second[:, None]
TIME = WINDOW.time[:, None]
SCAN = scans(WINDOW.time)[:, None]
CHANNEL = np.arange(6)
METRES = np.hypot(*WINDOW.uvw[:, :2].T)[:, None]
WAVES = METRES * WINDOW.frequencies / LIGHT
STAMPS = np.unique(WINDOW.time)


@pytest.fixture(scope="module")
def vis(tmp_path_factory):
    """Two windows of three channels, in which each sample's value is its own number."""
    numbered = replace(WINDOW, data=np.arange(WAVES.size).reshape(-1, 6, 1) + 1j + 0 * WINDOW.data)
    columns = {"STATE_ID": SCAN[:, 0] % 2, "OBSERVATION_ID": SCAN[:, 0] // 4}
    windows = [replace(numbered.taken(channels=slice(k, k + 3)), columns=columns) for k in (0, 3)]
    return write_ms(tmp_path_factory.mktemp("selection") / "a.ms", *windows)


def selected(vis, **selection):
    chunks = open_dataset([(Path(vis), Selection(**selection))]).read(1000)
    return sorted(int(value.real) for chunk in chunks for value in chunk.data[0][chunk.weights[0] > 0])


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("spw", "1", CHANNEL >= 3),
        ("spw", "0:0;2,1:1~2", np.isin(CHANNEL, (0, 2, 4, 5))),
        ("spw", "*:0~2^2", np.isin(CHANNEL, (0, 2, 3, 5))),
        ("spw", "<1", CHANNEL < 3),
        ("spw", "*:1.42~1.46GHz", np.isin(CHANNEL, (1, 2, 3))),
        ("spw", "1470~1490MHz", CHANNEL >= 3),
        ("scan", "1,3~4,>5", np.isin(SCAN, (1, 3, 4, 6))),
        ("observation", "1", SCAN >= 4),
        ("intent", "*TARGET*", SCAN % 2 == 1),
        ("intent", "CALIBRATE_WVR#ON_SOURCE", SCAN % 2 == 0),
        ("antenna", "A3", (FIRST == 3) | (SECOND == 3)),
        ("antenna", "!3", (FIRST != 3) & (SECOND != 3)),
        ("antenna", "5&1,2", np.isin(FIRST, (1, 2)) & (SECOND == 5)),
        ("antenna", "0~3&", SECOND <= 3),
        ("antenna", "A1*;!A10", (np.isin(FIRST, (1, 11)) | np.isin(SECOND, (1, 11))) & (FIRST != 10) & (SECOND != 10)),
        ("antenna", "!A1;A2", ((FIRST != 1) & (SECOND != 1)) | (FIRST == 2) | (SECOND == 2)),
        ("antenna", "/A1[01]/&", (FIRST == 10) & (SECOND == 11)),
        ("antenna", "<300m", np.linalg.norm(stations()[FIRST] - stations()[SECOND], axis=-1) < 300),
        ("timerange", f"*/*/*/{format_time(STAMPS[1])[11:]}", np.isin(TIME, STAMPS[1])),
        ("uvrange", "100~400", (METRES > 100) & (METRES < 400)),
        ("uvrange", "<0.2km,>3klambda", (METRES < 200) | (WAVES > 3e3)),
        ("uvrange", "500lambda~0.002Mlambda", (WAVES > 500) & (WAVES < 2e3)),
        ("uvrange", "300m:10%", abs(METRES - 300) < 30),
        ("timerange", f"{format_time(STAMPS[2])}~{format_time(STAMPS[5])[11:]}", np.isin(TIME, STAMPS[2:6])),
        ("timerange", f">{format_time(STAMPS[20])}", np.isin(TIME, STAMPS[20:])),
        ("timerange", f"{format_time(STAMPS[1])[11:]}+0:30:00", np.isin(TIME, STAMPS[1:3])),
        ("timerange", format_time(STAMPS[7] + 3), np.isin(TIME, STAMPS[7])),
    ],
)
def test_selection(vis, name, text, expected):
    assert selected(vis, **{name: text}) == np.flatnonzero(np.broadcast_to(expected, WAVES.shape)).tolist()


@pytest.mark.parametrize("name", ["field", "spw", "timerange", "uvrange", "antenna", "scan", "observation", "intent"])
@pytest.mark.parametrize("text", ["0') OR true; DELETE FROM $1 --", "1,,2", "~", "99:", ">"])
def test_text_that_is_no_selection_is_refused(vis, name, text):
    with pytest.raises(CasapurifyError, match=name):
        selected(vis, **{name: text})
