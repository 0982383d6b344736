"""Writing FITS binary tables."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np

from casapurify.core.arrays import Array
from casapurify.io.images.fits_header import BLOCK, Header, encoded

_FORMATS = {"f8": "D", "f4": "E", "i4": "J", "S1": "L"}


def write_table(file: BinaryIO, name: str, columns: Mapping[str, Array], more: Header) -> None:
    """One extension, at the end of an open file. Integers are stored in 32 bits."""
    stored = {
        key: np.where(own, b"T", b"F") if own.dtype == bool else own.astype(np.int32) if own.dtype.kind == "i" else own
        for key, own in columns.items()
    }
    rows = np.empty(
        len(next(iter(stored.values()))), [(key, own.dtype.newbyteorder(">")) for key, own in stored.items()]
    )
    header: Header = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows.itemsize}
    header.update(NAXIS2=len(rows), PCOUNT=0, GCOUNT=1, TFIELDS=len(stored))
    for number, (key, own) in enumerate(stored.items(), start=1):
        rows[key], header[f"TTYPE{number}"], header[f"TFORM{number}"] = own, key, _FORMATS[own.dtype.str[1:]]
    header["EXTNAME"] = name
    file.write(encoded(header | more))
    file.write(rows.tobytes() + bytes(-rows.nbytes % BLOCK))
