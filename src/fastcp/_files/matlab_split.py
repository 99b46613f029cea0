"""The variables of a MATLAB v5 file one by one, for files that SciPy cannot read whole.

After its header, such a file has one data element for each variable. An element begins with a tag
of 8 bytes, which gives its type and its length.
"""

from __future__ import annotations

import contextlib
import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

HEADER_BYTES = 128
# The codes of two types of data element, and of the class of character arrays.
_MATRIX = 14
_COMPRESSED = 15
_CHAR_CLASS = 4


def byte_order(header: bytes) -> str:
    """The byte order as a prefix for `struct`. A little-endian file's header ends in "IM"."""
    return "<" if header[-2:] == b"IM" else ">"


def variable_spans(file: IO[bytes], size: int) -> Iterator[tuple[int, int]]:
    """Where each variable begins and ends, by the length in its tag."""
    file.seek(0)
    order = byte_order(file.read(HEADER_BYTES))
    start = HEADER_BYTES
    while start + 8 <= size:
        file.seek(start)
        _, length = struct.unpack(f"{order}II", file.read(8))
        stop = start + 8 + length
        yield start, stop
        start = stop


def single_variables(file: IO[bytes], size: int) -> Iterator[io.BytesIO]:
    """Each variable as a file of its own, with all its text emptied.

    SciPy fails on text with a character beyond U+FFFF. Emptying it keeps the numbers readable.
    """
    spans = list(variable_spans(file, size))
    file.seek(0)
    header = file.read(HEADER_BYTES)
    order = byte_order(header)
    for start, stop in spans:
        file.seek(start)
        body = bytearray(file.read(stop - start))
        # A damaged variable is left as it is, for SciPy to report.
        with contextlib.suppress(zlib.error, struct.error):
            if struct.unpack_from(f"{order}I", body)[0] == _COMPRESSED:
                body = bytearray(zlib.decompress(body[8:]))
            _empty_text(body, 0, len(body), order)
        yield io.BytesIO(header + body)


def _empty_text(body: bytearray, position: int, end: int, order: str) -> None:
    """Set to 0 × 0 the size of every character array between two offsets, at any depth."""
    while position + 8 <= end:
        element_type, length = struct.unpack_from(f"{order}II", body, position)
        # A short element keeps its length beside its type, and its data inside the tag.
        if element_type >> 16:
            length = 0
        if element_type == _MATRIX and length:
            # A matrix has its flags, whose low byte is the class, at 16, and its sizes at 32.
            flags = struct.unpack_from(f"{order}I", body, position + 16)[0]
            if flags & 0xFF == _CHAR_CLASS:
                struct.pack_into(f"{order}ii", body, position + 32, 0, 0)
            else:
                _empty_text(body, position + 8, position + 8 + length, order)
        padding = -length % 8
        position += 8 + length + padding
