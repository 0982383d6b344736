"""FITS headers, by section 4 of the standard's version 4.0. Loading astropy would be a fifth of a small job."""

from collections.abc import Iterator, Mapping, Sequence

BLOCK = 2880
_CARD = 80
# The characters of a string on one card, which leave room for its quotes and the & that continues it.
_STRING = 67

Value = bool | int | float | str
Header = dict[str, Value | tuple[Value, str]]
"""A pair is a value and its comment."""


def encoded(header: Mapping[str, Value | tuple[Value, str]], history: Sequence[str] = ()) -> bytes:
    """In whole blocks."""
    cards = []
    for key, own in header.items():
        value, comment = own if isinstance(own, tuple) else (own, "")
        first, *more = _fields(value)
        cards += [f"{key:8}= {first}", *(f"CONTINUE  {part}" for part in more)]
        cards[-1] += f" / {comment}" if comment else ""
    for line in map(_printable, history):
        cards += [f"HISTORY {line[start : start + 72]}" for start in range(0, len(line), 72)]
    text = "".join(card[:_CARD].ljust(_CARD) for card in (*cards, "END"))
    return (text + " " * (-len(text) % BLOCK)).encode("ascii")


def _fields(value: Value) -> Iterator[str]:
    if isinstance(value, str):
        part = ""
        for letter in _printable(value):
            if len(part) + len(written := letter.replace("'", "''")) > _STRING:
                yield f"'{part}&'"
                part = ""
            part += written
        yield f"'{part:8}'"
    elif isinstance(value, float):
        # Every digit: a VLBI cell in degrees needs more than the fixed format's 20 characters.
        mantissa, _, exponent = repr(float(value)).partition("e")
        yield f"{mantissa + '.0' * ('.' not in mantissa) + (exponent and 'E' + exponent):>20}"
    else:
        yield f"{'FT'[value] if isinstance(value, bool) else value:>20}"


def _printable(text: str) -> str:
    """A header holds printable ASCII only; anything else is kept as a Python escape."""
    return "".join(letter if " " <= letter <= "~" else ascii(letter)[1:-1] for letter in text)
