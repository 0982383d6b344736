"""CASA's selection syntax. Nothing here reaches a query language, so it serves UVFITS as well."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from fnmatch import fnmatchcase

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import FREQUENCY, LENGTH, WAVELENGTHS, quantity, split_quantity, unit_size
from casapurify.data.visibilities import Station
from casapurify.errors import ParameterError
from casapurify.io.observations.source import Window

MJD_EPOCH = datetime(1858, 11, 17)


def _items(text: str, separator: str = ",") -> list[str]:
    items = [item.strip() for item in re.split(rf"""{separator}(?=(?:[^"]*"[^"]*")*[^"]*$)""", text)]
    if not all(items):
        raise ParameterError(f"{text!r} has an empty item")
    return items


def _integer_test(item: str) -> Callable[[Array], Array] | None:
    if match := re.fullmatch(r"(\d+)(?:\s*~\s*(\d+))?", item):
        low, high = int(match[1]), int(match[2] or match[1])
        return lambda values: (values >= low) & (values <= high)
    if match := re.fullmatch(r"([<>])(=?)\s*(\d+)", item):
        sign, limit = (1 if match[1] == ">" else -1), int(match[3])
        return lambda values: sign * (values - limit) >= (0 if match[2] else 1)
    return None


def match_numbers(text: str, values: Array) -> Array:
    """Which values '1,3~5,>8' selects."""
    chosen = np.zeros(len(values), bool)
    for item in _items(text):
        test = _integer_test(item.strip("\"'"))
        if test is None:
            raise ParameterError(f"{item!r} is not a number, a range such as 3~5, or a bound such as >8")
        chosen |= test(values)
    return chosen


def match_names(text: str, names: Sequence[str]) -> Array:
    """Which entries of a table a list of indices, ranges, names, wildcards and /patterns/ selects. '!' takes away."""
    items = _items(text)
    chosen = np.full(len(names), items[0].startswith("!"))
    for item in items:
        found = _named(item.removeprefix("!").strip(), names)
        if not found.any():
            raise ParameterError(f"{item!r} matches none of {describe_names(names)}")
        chosen = chosen & ~found if item.startswith("!") else chosen | found
    return chosen


def _named(item: str, names: Sequence[str]) -> Array:
    """A number is an index before it is a name, unless it is in double quotes."""
    test = _integer_test(item.strip("'"))
    if test and (found := test(np.arange(len(names)))).any():
        return found
    if len(item) > 2 and item[0] == item[-1] == "/":
        try:
            return np.array([bool(re.fullmatch(item[1:-1], name)) for name in names], bool)
        except re.error as error:
            raise ParameterError(f"{item!r} is not a regular expression: {error}") from None
    item = item.strip("\"'")
    return np.array([name == item or fnmatchcase(name, item) for name in names], bool)


def describe_names(names: Sequence[str], indices: Sequence[int] | None = None) -> str:
    shown = [f"{index} ({names[index]})" if names[index] else str(index) for index in indices or range(len(names))]
    return ", ".join(shown[:40]) + (", …" if len(shown) > 40 else "") if shown else "the entries, as there are none"


def match_intents(text: str, modes: Sequence[str]) -> Array:
    """Which states carry one of the intents. A state lists its intents with commas between."""
    chosen = np.zeros(len(modes), bool)
    for item in _items(text):
        found = [any(fnmatchcase(part, item.strip("\"'")) for part in (mode, *mode.split(","))) for mode in modes]
        chosen |= found if any(found) else match_names(item, modes)
    return chosen


def match_antennas(text: str, stations: Sequence[Station]) -> Array:
    """As in CASA, a number is an antenna's name before it is an index. A pad's name serves too, as '@W09'."""
    names, pads = [station.name for station in stations], [station.pad for station in stations]
    chosen = np.zeros(len(names), bool)
    items = []
    for item in _items(text):
        span = re.fullmatch(r"(\d{1,4})\s*~\s*(\d{1,4})", item)
        numbers = range(int(span[1]), int(span[2]) + 1) if span else ()
        items += [str(number) for number in numbers if str(number) in names or number < len(names)] or [item]
    for item in items:
        name, at, pad = (part.strip(" ()") for part in item.partition("@"))
        if item in names:
            chosen |= np.equal(names, item)
        elif at:
            chosen |= match_names(pad, pads) & (match_antennas(name, stations) if name else True)
        else:
            chosen |= match_names(item, pads if item in pads else names)
    return chosen


def match_baselines(text: str, stations: Sequence[Station]) -> Array:
    """The symmetric table of the baselines that 'A,B&C;D&;!E;<300m' selects. Terms apply in their order."""
    items = _items(text, ";")
    chosen = np.full((len(stations),) * 2, items[0].startswith("!"))
    for item in items:
        table = _baselines(item.removeprefix("!").strip(), stations)
        chosen = chosen & ~table if item.startswith("!") else chosen | table
    return chosen


def _baselines(item: str, stations: Sequence[Station]) -> Array:
    if re.fullmatch(r"([<>]\s*[\d.]+|[\d.]+\s*(k?m)?\s*~\s*[\d.]+)\s*k?m|[<>]\s*[\d.]+", item):
        [(low, high, _)], places = uv_ranges(item), np.array([station.position for station in stations])
        lengths = np.linalg.norm(places[:, None] - places, axis=-1)
        return (lengths >= low) & (lengths <= high)
    if re.fullmatch(r"/[^/]*&[^/]*/", item):
        pairs = [f"{one.name}&{two.name}" for one in stations for two in stations]
        table = match_names(item, pairs).reshape(len(stations), -1)
        return table | table.T
    match = re.fullmatch(r"([^&!]+)(&*)([^&!]*)", item)
    if not match or len(match[2]) > 3:
        raise ParameterError(f"{item!r} is not a baseline selection such as 'A', 'A&B', 'A,B,C&' or '!A'")
    first = match_antennas(match[1], stations)
    second = match_antennas(match[3], stations) if match[3].strip() else first if match[2] else np.ones_like(first)
    return np.diag(first) if match[2] == "&&&" else np.outer(first, second) | np.outer(second, first)


def match_channels(text: str, windows: dict[int, Window]) -> dict[int, Array]:
    """The selected channels of each window, from '0,2~3:5~10;20~60^2' or '1.40~1.42GHz'."""
    names = [""] * (max(window.spw for window in windows.values()) + 1)
    for window in windows.values():
        names[window.spw] = window.name
    chosen = {key: np.zeros(len(window.frequencies), bool) for key, window in windows.items()}
    for item in _items(text):
        which, _, ranges = (part.strip() for part in item.partition(":"))
        by_frequency = which.lower().endswith("hz")
        spws = np.ones(len(names), bool) if by_frequency else match_names(which, names)
        for key, window in windows.items():
            if spws[window.spw] and (not by_frequency or _channel_range(which, window).any()):
                for part in _items(ranges or "*", ";"):
                    chosen[key] |= _channel_range(part, window)
    if not any(mask.any() for mask in chosen.values()):
        held = {
            window.spw: f"0~{len(own) - 1}, {own.min() / 1e9:.6g}~{own.max() / 1e9:.6g}GHz"
            for window in windows.values()
            for own in [window.frequencies]
        }
        listing = "; ".join(f"{spw} has channels {span}" for spw, span in list(held.items())[:16])
        raise ParameterError(f"it selects no channel, as spw {listing}")
    return {key: np.flatnonzero(mask) for key, mask in chosen.items() if mask.any()}


def overruns(text: str, windows: dict[int, Window]) -> bool:
    """Whether a range of channel numbers goes on past the end of every selected window."""
    ends = [
        int(end)
        for ranges in re.findall(r":([^,]*)", text)
        for end in re.findall(r"(\d+)\s*(?:\^\s*\d+\s*)?(?:;|$)", ranges)
    ]
    return max(ends, default=0) >= max(len(windows[key].frequencies) for key in match_channels(text, windows))


def _channel_range(text: str, window: Window) -> Array:
    span, _, stride = (part.strip() for part in text.partition("^"))
    channels = np.arange(len(window.frequencies))
    if stride and not (stride.isdigit() and int(stride)):
        raise ParameterError(f"the step in {text!r} is not a positive whole number")
    if span.lower().endswith("hz"):
        low, high, unit = _bounds(span)
        scale, half = quantity(f"1{unit}", FREQUENCY), window.widths / 2 * (low == high)
        chosen = (window.frequencies + half >= low * scale * (1 - 1e-12)) & (
            window.frequencies - half <= high * scale * (1 + 1e-12)
        )
    else:
        chosen = np.ones(len(channels), bool) if span in ("*", "") else match_numbers(span, channels)
    return chosen & ((channels - np.argmax(chosen)) % int(stride or 1) == 0)


def _bounds(text: str) -> tuple[float, float, str]:
    """'<3km', '>3km', '1~3km', '1km~3km' or '3km' as two limits and their unit."""
    if text[0] in "<>":
        limit, unit = split_quantity(text[1:].removeprefix("="))
        return (limit, np.inf, unit) if text[0] == ">" else (0.0, limit, unit)
    first, _, last = text.partition("~")
    (low, low_unit), (high, unit) = split_quantity(first), split_quantity(last or first)
    if low_unit and low_unit != unit:
        table = next((units for units in (FREQUENCY, LENGTH, WAVELENGTHS) if unit_size(unit, units)), LENGTH)
        low = quantity(first, table) / quantity(f"1{unit}", table)
    if low > high:
        raise ParameterError(f"the range {text!r} runs backwards")
    return low, high, unit


def uv_ranges(text: str) -> list[tuple[float, float, bool]]:
    """The limits of each range in '0~50klambda,>2km' or '3km:5%', and whether they are in wavelengths."""
    ranges = []
    for item in _items(text):
        span, colon, percent = item.partition(":")
        low, high, unit = _bounds(span.strip() or item)
        margin = quantity(percent, {"%": 0.01}) if colon else 0.0
        scale = quantity(f"1{unit}", {**LENGTH, **WAVELENGTHS}, "m")
        ranges.append((low * scale * (1 - margin), high * scale * (1 + margin), unit.lower().endswith("lambda")))
    return ranges


def match_times(text: str, times: Array, intervals: Array, start: float) -> Array:
    """Which rows 'T0~T1', 'T0+dT', '>T', '<T' or 'T' select. Missing date fields are those of `start`."""
    chosen = np.zeros(len(times), bool)
    slack = 1e-3  # Times are stored to better than this, and typed to worse.
    for item in _items(text):
        if item[0] in "<>":
            offset = times - _moment(item[1:], start)
            chosen |= offset >= -slack if item[0] == ">" else offset <= slack
            continue
        first, sign, last = re.fullmatch(r"([^~+]*)([~+]?)(.*)", item, re.DOTALL).groups()  # type: ignore[union-attr]
        low = _moment(first, start)
        if not sign:
            chosen |= np.abs(times - low) <= intervals / 2 + slack
            continue
        high = _moment(last, low) if sign == "~" else low + _clock(last)
        chosen |= (times >= low - slack) & (times <= high + slack)
    return chosen


def _moment(text: str, default: float) -> float:
    *date, clock = text.strip().strip("\"'").split("/")
    if len(date) == 2 and len(date[0]) == 4 and ":" not in clock:
        date, clock = [*date, clock], "0:0"
    known = MJD_EPOCH + timedelta(seconds=default)
    try:
        parts = zip(["*"] * (3 - len(date)) + date, (known.year, known.month, known.day), strict=True)
        year, month, day = (own if part == "*" else int(part) for part, own in parts)
        return (datetime(year, month, day) - MJD_EPOCH).total_seconds() + _clock(clock)
    except ValueError as error:
        raise ParameterError(f"{text!r} is not a time such as 2017/04/11/02:30:00 or 02:30:00") from error


def _clock(text: str) -> float:
    match = re.fullmatch(r"(\d+):(\d+)(?::(\d+\.?\d*))?", text.strip())
    if not match:
        raise ParameterError(f"{text!r} is not a time such as 02:30:00")
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3] or 0)


def format_time(seconds: float) -> str:
    return f"{MJD_EPOCH + timedelta(seconds=seconds):%Y/%m/%d/%H:%M:%S}"
