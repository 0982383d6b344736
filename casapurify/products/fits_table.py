"""Writing FITS binary tables. astropy's own would load its Table class, which takes a tenth of a small job."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
from astropy.io import fits

from casapurify.core.arrays import Array

BLOCK = 2880
_FORMATS = {"f8": "D", "f4": "E", "i4": "J", "S1": "L"}


def write_table(file: BinaryIO, name: str, columns: Mapping[str, Array], more: fits.Header) -> None:
    """One extension, at the end of an open file. Integers are stored in 32 bits."""
    stored = {
        key: np.where(own, b"T", b"F") if own.dtype == bool else own.astype(np.int32) if own.dtype.kind == "i" else own
        for key, own in columns.items()
    }
    rows = np.empty(
        len(next(iter(stored.values()))), [(key, own.dtype.newbyteorder(">")) for key, own in stored.items()]
    )
    header = fits.Header({"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows.itemsize})
    header.update(NAXIS2=len(rows), PCOUNT=0, GCOUNT=1, TFIELDS=len(stored))
    for number, (key, own) in enumerate(stored.items(), start=1):
        rows[key], header[f"TTYPE{number}"], header[f"TFORM{number}"] = own, key, _FORMATS[own.dtype.str[1:]]
    header["EXTNAME"] = name
    file.write((header + more).tostring().encode())
    file.write(rows.tobytes() + bytes(-rows.nbytes % BLOCK))
