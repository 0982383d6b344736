"""CASA's selection syntax. Nothing here reaches a query language, so it serves UVFITS as well."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np

from casapurify.core.arrays import Array
from casapurify.core.units import FREQUENCY, LENGTH, WAVELENGTHS, quantity, split_quantity, unit_size
from casapurify.data.visibilities import Station
from casapurify.errors import ParameterError
from casapurify.io.observations.source import SpectralWindow

MJD_EPOCH = datetime(1858, 11, 17)

_QUOTES = "\"'"
# It follows a separator that has an even number of double quotes after it, and so is not inside any.
_OUTSIDE_QUOTES = r'(?=(?:[^"]*"[^"]*")*[^"]*$)'
# Such as '<300m', '1~2km' or '>300'.
_BASELINE_LENGTHS = re.compile(r"([<>]\s*[\d.]+|[\d.]+\s*(k?m)?\s*~\s*[\d.]+)\s*k?m|[<>]\s*[\d.]+")
# A message lists at most this many names, to stay readable.
_LISTED_NAMES = 40
# The same for windows, each of which takes more words.
_LISTED_WINDOWS = 16
# In seconds: times are stored to better than this, and typed to worse.
_TIME_SLACK = 1e-3


def match_numbers(text: str, values: Array) -> Array:
    """Tell which of the values a list such as '1,3~5,>8' selects."""
    selected = np.zeros(len(values), bool)
    for item in _items(text):
        matched = _match_integers(item.strip(_QUOTES), values)
        if matched is None:
            raise ParameterError(f"{item!r} is not a number, a range such as 3~5, or a bound such as >8")
        selected |= matched
    return selected


def _match_integers(item: str, values: Array) -> Array | None:
    """Tell which values '3', '3~5' or '>=3' selects, or return None if the item is none of these."""
    span = re.fullmatch(r"(\d+)(?:\s*~\s*(\d+))?", item)
    if span:
        return (values >= int(span[1])) & (values <= int(span[2] or span[1]))
    bound = re.fullmatch(r"([<>]=?)\s*(\d+)", item)
    if bound:
        comparisons = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
        return comparisons[bound[1]](values, int(bound[2]))
    return None


def match_names(text: str, names: Sequence[str]) -> Array:
    """Tell which names a list of indices, ranges, names, wildcards and /patterns/ selects.

    An item that starts with '!' takes away from those before it, or from all the names if it is the first.
    """
    items = _items(text)
    selected = np.full(len(names), items[0].startswith("!"))
    for item in items:
        matched = _match_name(item.removeprefix("!").strip(), names)
        if not matched.any():
            raise ParameterError(f"{item!r} matches none of {describe_names(names)}")
        if item.startswith("!"):
            selected &= ~matched
        else:
            selected |= matched
    return selected


def _match_name(item: str, names: Sequence[str]) -> Array:
    """A number is taken as an index before it is taken as a name, unless it is in double quotes."""
    by_index = _match_integers(item.strip("'"), np.arange(len(names)))
    if by_index is not None and by_index.any():
        return by_index
    if len(item) > 2 and item.startswith("/") and item.endswith("/"):
        try:
            return np.array([bool(re.fullmatch(item[1:-1], name)) for name in names], bool)
        except re.error as error:
            raise ParameterError(f"{item!r} is not a regular expression: {error}") from None
    pattern = item.strip(_QUOTES)
    return np.array([name == pattern or fnmatchcase(name, pattern) for name in names], bool)


def describe_names(names: Sequence[str], indices: Sequence[int] | None = None) -> str:
    """List all the names, or those at some indices, for a message: '0 (3C286), 1 (M87)'."""
    entries = [f"{index} ({names[index]})" if names[index] else str(index) for index in indices or range(len(names))]
    if not entries:
        return "the entries, as there are none"
    if len(entries) > _LISTED_NAMES:
        entries = [*entries[:_LISTED_NAMES], "…"]
    return ", ".join(entries)


def match_intents(text: str, modes: Sequence[str]) -> Array:
    """Tell which states carry one of the intents. A state's mode lists its intents with commas between."""
    selected = np.zeros(len(modes), bool)
    for item in _items(text):
        matched = np.array([_has_intent(mode, item.strip(_QUOTES)) for mode in modes], bool)
        selected |= matched if matched.any() else match_names(item, modes)
    return selected


def _has_intent(mode: str, pattern: str) -> bool:
    return any(fnmatchcase(intent, pattern) for intent in (mode, *mode.split(",")))


def match_antennas(text: str, stations: Sequence[Station]) -> Array:
    """Tell which stations a list selects.

    As in CASA, a number is taken as an antenna's name before it is taken as an index. A pad's name serves too, alone
    or as in '@W09' and 'ea01@W09'.
    """
    names = [station.name for station in stations]
    pads = [station.pad for station in stations]
    items = []
    for item in _items(text):
        items += _spell_out_range(item, names)

    selected = np.zeros(len(stations), bool)
    for item in items:
        if item in names:
            selected |= np.equal(names, item)
        elif "@" in item:
            antenna, pad = (part.strip(" ()") for part in item.split("@", maxsplit=1))
            matched = match_names(pad, pads)
            if antenna:
                matched &= match_antennas(antenna, stations)
            selected |= matched
        else:
            selected |= match_names(item, pads if item in pads else names)
    return selected


def _spell_out_range(item: str, names: Sequence[str]) -> list[str]:
    """Turn '1~3' into those of '1', '2' and '3' that are a name or an index. Any other item stays as it is."""
    span = re.fullmatch(r"(\d{1,4})\s*~\s*(\d{1,4})", item)
    if not span:
        return [item]
    numbers = range(int(span[1]), int(span[2]) + 1)
    known = [str(number) for number in numbers if str(number) in names or number < len(names)]
    return known or [item]


def match_baselines(text: str, stations: Sequence[Station]) -> Array:
    """Return the symmetric table (station, station) of what 'A,B&C;D&;!E;<300m' selects. Terms apply in order."""
    terms = _items(text, ";")
    selected = np.full((len(stations), len(stations)), terms[0].startswith("!"))
    for term in terms:
        matched = _match_baseline_term(term.removeprefix("!").strip(), stations)
        if term.startswith("!"):
            selected &= ~matched
        else:
            selected |= matched
    return selected


def _match_baseline_term(term: str, stations: Sequence[Station]) -> Array:
    if _BASELINE_LENGTHS.fullmatch(term):
        [limits] = uv_ranges(term)
        positions = np.array([station.position for station in stations])
        lengths = np.linalg.norm(positions[:, None] - positions, axis=-1)
        return (lengths >= limits.low) & (lengths <= limits.high)
    if re.fullmatch(r"/[^/]*&[^/]*/", term):  # A regular expression for the names of both ends.
        pairs = [f"{one.name}&{other.name}" for one in stations for other in stations]
        matched = match_names(term, pairs).reshape(len(stations), -1)
        return matched | matched.T

    parts = re.fullmatch(r"([^&!]+)(&*)([^&!]*)", term)
    if not parts or len(parts[2]) > 3:
        raise ParameterError(f"{term!r} is not a baseline selection such as 'A', 'A&B', 'A,B,C&' or '!A'")
    left, ampersands, right = parts.groups()
    first = match_antennas(left, stations)
    if right.strip():
        second = match_antennas(right, stations)
    elif ampersands:  # 'A,B,C&' is the baselines among those stations.
        second = first
    else:  # 'A' is every baseline to that station.
        second = np.ones_like(first)
    if ampersands == "&&&":  # Only the autocorrelations.
        return np.diag(first)
    return np.outer(first, second) | np.outer(second, first)


def match_channels(text: str, windows: dict[int, SpectralWindow]) -> dict[int, Array]:
    """Return the channel numbers that '0,2~3:5~10;20~60^2' or '1.40~1.42GHz' selects, for each window with any."""
    names = [""] * (max(window.spw for window in windows.values()) + 1)
    for window in windows.values():
        names[window.spw] = window.name
    masks = {key: np.zeros(len(window.frequencies), bool) for key, window in windows.items()}
    for item in _items(text):
        spw_text, channel_text = _split_once(item, ":")
        if _is_frequency(spw_text):
            keys = [key for key, window in windows.items() if _match_channel_range(spw_text, window).any()]
        else:
            spws = match_names(spw_text, names)
            keys = [key for key, window in windows.items() if spws[window.spw]]
        for key in keys:
            for channel_range in _items(channel_text or "*", ";"):
                masks[key] |= _match_channel_range(channel_range, windows[key])
    selected = {key: np.flatnonzero(mask) for key, mask in masks.items() if mask.any()}
    if not selected:
        raise ParameterError(f"it selects no channel, as spw {_describe_windows(windows)}")
    return selected


def _describe_windows(windows: dict[int, SpectralWindow]) -> str:
    by_spw = {window.spw: window.frequencies / 1e9 for window in windows.values()}
    entries = [
        f"{spw} has channels 0~{len(gigahertz) - 1}, {gigahertz.min():.6g}~{gigahertz.max():.6g}GHz"
        for spw, gigahertz in by_spw.items()
    ]
    return "; ".join(entries[:_LISTED_WINDOWS])


def overruns(text: str, windows: dict[int, SpectralWindow]) -> bool:
    """Tell whether a range of channel numbers goes on past the end of every selected window."""
    highest = 0
    for channel_text in re.findall(r":([^,]*)", text):
        # The last number of each range, before any step.
        for end in re.findall(r"(\d+)\s*(?:\^\s*\d+\s*)?(?:;|$)", channel_text):
            highest = max(highest, int(end))
    return highest >= max(len(windows[key].frequencies) for key in match_channels(text, windows))


def _match_channel_range(text: str, window: SpectralWindow) -> Array:
    """Tell which channels '5~10', '*^2' or '1.40~1.42GHz' selects."""
    span, step = _split_once(text, "^")
    if step and not (step.isdigit() and int(step) > 0):
        raise ParameterError(f"the step in {text!r} is not a positive whole number")
    channels = np.arange(len(window.frequencies))
    if _is_frequency(span):
        low, high, unit = _bounds(span)
        hertz = quantity(f"1{unit}", FREQUENCY)
        # A range selects the channels whose centres it holds, and a single frequency the channel that holds it.
        reach = window.widths / 2 if low == high else 0.0
        above_low = window.frequencies + reach >= low * hertz * (1 - 1e-12)
        below_high = window.frequencies - reach <= high * hertz * (1 + 1e-12)
        selected = above_low & below_high
    elif span in ("*", ""):
        selected = np.ones(len(channels), bool)
    else:
        selected = match_numbers(span, channels)
    first = np.argmax(selected)
    return selected & ((channels - first) % int(step or 1) == 0)


def _is_frequency(text: str) -> bool:
    return text.lower().endswith("hz")


class UvRange(NamedTuple):
    low: float
    high: float
    in_wavelengths: bool  # or else in metres


def uv_ranges(text: str) -> list[UvRange]:
    """Parse a list such as '0~50klambda,>2km' or '3km:5%'."""
    ranges = []
    for item in _items(text):
        span, colon, percentage = item.partition(":")
        low, high, unit = _bounds(span.strip() or item)
        margin = quantity(percentage, {"%": 0.01}) if colon else 0.0
        scale = quantity(f"1{unit}", {**LENGTH, **WAVELENGTHS}, default="m")
        in_wavelengths = unit.lower().endswith("lambda")
        ranges.append(UvRange(low * scale * (1 - margin), high * scale * (1 + margin), in_wavelengths))
    return ranges


def _bounds(text: str) -> tuple[float, float, str]:
    """Parse '<3km', '>3km', '1~3km', '500m~3km' or '3km' into two limits and their unit."""
    if text[0] in "<>":
        limit, unit = split_quantity(text[1:].removeprefix("="))
        return (limit, np.inf, unit) if text[0] == ">" else (0.0, limit, unit)
    first, _, last = text.partition("~")
    low, low_unit = split_quantity(first)
    high, unit = split_quantity(last or first)
    if low_unit and low_unit != unit:
        units = next((units for units in (FREQUENCY, LENGTH, WAVELENGTHS) if unit_size(unit, units)), LENGTH)
        low = quantity(first, units) / quantity(f"1{unit}", units)
    if low > high:
        raise ParameterError(f"the range {text!r} runs backwards")
    return low, high, unit


def match_times(text: str, times: Array, intervals: Array, start: float) -> Array:
    """Tell which rows a list of 'T0~T1', 'T0+dT', '>T', '<T' and 'T' selects.

    Times are MJD in seconds. What a date leaves out is taken from `start`, and a lone 'T' selects its integration.
    """
    selected = np.zeros(len(times), bool)
    for item in _items(text):
        if item.startswith(">"):
            selected |= times - _parse_time(item[1:], start) >= -_TIME_SLACK
        elif item.startswith("<"):
            selected |= times - _parse_time(item[1:], start) <= _TIME_SLACK
        elif "~" in item or "+" in item:
            first, sign, last = re.split(r"([~+])", item, maxsplit=1)
            low = _parse_time(first, start)
            high = _parse_time(last, low) if sign == "~" else low + _parse_clock(last)
            selected |= (times >= low - _TIME_SLACK) & (times <= high + _TIME_SLACK)
        else:
            selected |= np.abs(times - _parse_time(item, start)) <= intervals / 2 + _TIME_SLACK
    return selected


def _parse_time(text: str, default: float) -> float:
    """Parse 'year/month/day/hh:mm:ss'. Parts of the date that are absent or '*' are those of the `default` time."""
    *date, clock = text.strip().strip(_QUOTES).split("/")
    is_date_alone = len(date) == 2 and len(date[0]) == 4 and ":" not in clock
    if is_date_alone:
        date.append(clock)
        clock = "0:0"
    date = ["*"] * (3 - len(date)) + date
    known = MJD_EPOCH + timedelta(seconds=default)
    try:
        year, month, day = date
        midnight = datetime(
            known.year if year == "*" else int(year),
            known.month if month == "*" else int(month),
            known.day if day == "*" else int(day),
        )
        return (midnight - MJD_EPOCH).total_seconds() + _parse_clock(clock)
    except ValueError as error:
        raise ParameterError(f"{text!r} is not a time such as 2017/04/11/02:30:00 or 02:30:00") from error


def _parse_clock(text: str) -> float:
    """Parse 'hh:mm' or 'hh:mm:ss' into seconds."""
    match = re.fullmatch(r"(\d+):(\d+)(?::(\d+\.?\d*))?", text.strip())
    if not match:
        raise ParameterError(f"{text!r} is not a time such as 02:30:00")
    hours, minutes, seconds = match.groups(default="0")
    return 3600 * int(hours) + 60 * int(minutes) + float(seconds)


def format_time(seconds: float) -> str:
    """Write an MJD in seconds as `timerange` takes it."""
    return f"{MJD_EPOCH + timedelta(seconds=seconds):%Y/%m/%d/%H:%M:%S}"


def _items(text: str, separator: str = ",") -> list[str]:
    """Split a list at each separator that is not inside double quotes."""
    items = [item.strip() for item in re.split(separator + _OUTSIDE_QUOTES, text)]
    if not all(items):
        raise ParameterError(f"{text!r} has an empty item")
    return items


def _split_once(text: str, separator: str) -> tuple[str, str]:
    before, _, after = text.partition(separator)
    return before.strip(), after.strip()
