"""Formats that plumes come in and that are not read, each with the way to convert it."""

import re
import zlib
from typing import Literal

_BY_START = {
    rb"MATLAB 5\.0 MAT": "is in MATLAB's old format: save it with -v7.3",
    rb"\x0e\x03\x13\x01": "is HDF4: convert it to HDF5 or NetCDF",
    rb"GRIB...[\x01\x02]": "is GRIB: convert it to NetCDF",
    rb"version https://git-lfs": "is a Git LFS pointer: fetch the file with git lfs pull",
    rb"\s*NAME III": "is NAME's text output: convert it to NetCDF, as Iris does",
    # The station's place, the start and the end of its sample, six numbers or more, and its name.
    rb"\s*(\S+[ \t]+){2}(\d{8}[ \t]+\d+[ \t]+){2}([-+.\dEe]+[ \t]+){6,}[\"'A-Z]": (
        "is SRS text (source-receptor sensitivities): have the model write NetCDF, or put its "
        "rows into an array of (sensor, lat, lon) and pass that to Plumes and save_plumes"
    ),
}
_FORTRAN = (
    "is Fortran binary output, as of HYSPLIT or FLEXPART: convert it to NetCDF with HYSPLIT's "
    "con2cdf4, or run FLEXPART with NetCDF output (IOUT = 9)"
)
_GZIP = b"\x1f\x8b"
_ORDERS: tuple[Literal["big", "little"], ...] = ("big", "little")


def remedy(start: bytes, meant_as_plumes: bool) -> str | None:
    """What a file that begins with `start` is and what to do with it, if that is known.

    Tables may be compressed too, so that counts only for a file that is `meant_as_plumes`.
    """
    text = _unpacked(start) if start.startswith(_GZIP) else start
    for mark, advice in _BY_START.items():
        if re.match(mark, text, re.DOTALL):
            return advice
    if _is_fortran(text):
        return _FORTRAN
    if meant_as_plumes and start.startswith(_GZIP):
        return "is compressed with gzip: unpack it first"
    if meant_as_plumes and start.startswith(b"\x80"):
        return "looks like a pickle, which is never loaded: save the plumes with numpy.save"
    return None


def _unpacked(start: bytes) -> bytes:
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(start, len(start) * 8)
    except zlib.error:
        return b""


def _is_fortran(start: bytes) -> bool:
    """Fortran writes the length of a record before it and after it."""
    lengths = [(size, int.from_bytes(start[:size], order)) for size in (4, 8) for order in _ORDERS]
    return any(n and start[size + n : 2 * size + n] == start[:size] for size, n in lengths)
