"""Checking the structure of a MATLAB v5 file before SciPy reads it.

SciPy's reader is compiled, and trusts the type in each element's tag, so a damaged tag can crash
the process. This module goes through the same elements in the same order, and refuses a tag that
does not belong where it is.

The layout is that of MathWorks' "MAT-File Format". An element is a tag, with its type and its
length in bytes, and then its data, padded to a multiple of 8 bytes. A variable is one array
element, which may be wrapped in a compressed element. The data of an array are further elements:
its flags, its shape, its name, and then its values, or the arrays in its cells or fields.
"""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Collection
from typing import IO

from .matlab_split import HEADER_BYTES, byte_order, variable_spans

# The types of elements: an array of any class, a zlib stream, integers and floats, and Unicode.
_MATRIX = 14
_COMPRESSED = 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_TEXT_TYPES = {16, 17, 18}
_DATA_TYPES = _NUMERIC_TYPES | _TEXT_TYPES
# The classes of arrays, which are in the lowest byte of an array's flags.
_CLASS_MASK = 0xFF
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_NUMERIC_CLASSES = range(6, 16)
_FUNCTION = 16
_OPAQUE = 17
_COMPLEX_FLAG = 0x800

_CHUNK_BYTES = 2**16
# A struct without fields, or text without characters, takes no room in the file, whatever its
# shape. SciPy would allocate it, so a larger one than this is taken for damage.
_MAX_EMPTY_ITEMS = 2**20


def check_structure(
    file: IO[bytes], names: Collection[str] | None = None, verify_checksums: bool = False
) -> None:
    """Raise ValueError if one of the named variables, or without `names` any, is malformed.

    The numbers at the end of a variable are not read, unless `verify_checksums` asks to unpack
    compressed variables to their end.
    """
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    order = byte_order(file.read(HEADER_BYTES))
    # The spans are listed first, since finding them moves the position in the file.
    for start, stop in list(variable_spans(file, size)):
        try:
            variable = _Variable(file, start, stop, order)
            if variable.check(names) and verify_checksums:
                variable.verify_checksum()
        except (_Malformed, zlib.error, struct.error, RecursionError) as error:
            raise ValueError(
                f"it is truncated or damaged: the variable at byte {start} is malformed ({error})"
            ) from None


class _Malformed(Exception):
    """A variable breaks the format. The message says how."""


class _Variable:
    """A cursor that moves forward through one variable, and decompresses it in chunks if need be.

    The variable lies between the offsets `start` and `stop`. `order` is the byte order, "<" or ">".
    """

    def __init__(self, file: IO[bytes], start: int, stop: int, order: str) -> None:
        self._file = file
        self._stop = stop
        self._order = order
        file.seek(start)
        element_type, _ = struct.unpack(f"{order}II", file.read(8))
        self._decompressor = zlib.decompressobj() if element_type == _COMPRESSED else None
        if self._decompressor is None:
            # The tag that was just read is the array's own, which `check` must read again.
            file.seek(start)
        self._buffer = b""
        # Where in the buffer the next read begins. Skipping data only adds to this offset, so it
        # may lie beyond the buffer's end.
        self._offset = 0

    def check(self, names: Collection[str] | None) -> bool:
        """Check the variable's structure and return True, or return False if it is not wanted."""
        if not self._read_array_tag():
            raise _Malformed("it is empty")
        flags, count, name = self._read_array_header()
        # An opaque object, which is one of a classdef class, has no name in its header. SciPy may
        # read it under the name "None", so it is always checked.
        is_opaque = flags & _CLASS_MASK == _OPAQUE
        if names is not None and name not in names and not is_opaque:
            return False
        self._check_contents(flags, count)
        return True

    def verify_checksum(self) -> None:
        """Decompress the rest of the variable, since zlib compares its checksum only at the end."""
        if self._decompressor is None:
            return
        while self._next_chunk():
            pass
        if (
            not self._decompressor.eof
            or self._decompressor.unused_data
            or self._file.tell() != self._stop
        ):
            raise _Malformed("its compressed data do not end where its tag says")

    def _read_array_tag(self) -> int:
        """The length in bytes of the array that must come next. An empty array may have 0."""
        element_type, length = struct.unpack(f"{self._order}II", self._read(8))
        if element_type != _MATRIX:
            raise _Malformed(f"an element has the type {element_type}, where an array belongs")
        return int(length)

    def _read_array_header(self) -> tuple[int, int, str]:
        """An array's flags, its number of entries, and its name."""
        # The first element has a tag of two words, the flags, and a sparse matrix's capacity.
        _, _, flags, _ = struct.unpack(f"{self._order}4I", self._read(16))
        if flags & _CLASS_MASK == _OPAQUE:
            return flags, 1, ""
        shape = self._read_integers()
        if not shape or min(shape) < 0:
            raise _Malformed(f"an array has the shape {shape}")
        return flags, math.prod(shape), self._read_data().decode("latin-1")

    def _check_contents(self, flags: int, count: int) -> None:
        """Check the elements that follow the header of an array with `count` entries."""
        array_class = flags & _CLASS_MASK
        # A complex array has one element for its real parts, and one for its imaginary parts.
        n_parts = 2 if flags & _COMPLEX_FLAG else 1
        if array_class in _NUMERIC_CLASSES:
            self._skip_data(n_parts)
        elif array_class == _SPARSE:
            # The row indices and the starts of the columns come before the values.
            self._skip_data(2 + n_parts)
        elif array_class == _CHAR:
            if not self._skip_data(1) and count > _MAX_EMPTY_ITEMS:
                raise _Malformed(f"an empty text claims {count} characters")
        elif array_class == _CELL:
            self._check_arrays(count)
        elif array_class in (_STRUCT, _OBJECT):
            self._check_fields(count, has_class_name=array_class == _OBJECT)
        elif array_class == _FUNCTION:
            self._check_arrays(1)
        elif array_class == _OPAQUE:
            # Its name, its type system and its class come before its contents.
            self._skip_data(3)
            self._check_arrays(1)
        else:
            raise _Malformed(f"an array has the unknown class {array_class}")

    def _check_fields(self, count: int, has_class_name: bool) -> None:
        """Check an array of `count` structs or objects: the names of the fields, and each value."""
        if has_class_name:
            self._skip_data(1)
        # All names are padded to one length, and stored together in the element after that length.
        name_length = self._read_integers()
        if len(name_length) != 1 or name_length[0] < 1:
            raise _Malformed("the names of a struct's fields have no length")
        n_fields = self._skip_data(1) // name_length[0]
        if not n_fields and count > _MAX_EMPTY_ITEMS:
            raise _Malformed(f"a struct without fields claims {count} items")
        self._check_arrays(count * n_fields)

    def _check_arrays(self, count: int) -> None:
        """Check the next `count` arrays, which are the items of a cell or the values of fields."""
        for _ in range(count):
            if self._read_array_tag():
                flags, n_entries, _name = self._read_array_header()
                self._check_contents(flags, n_entries)

    def _read_data_tag(self) -> tuple[int, int]:
        """The length of the next element's data, and that of the padding after them."""
        (element_type,) = struct.unpack(f"{self._order}I", self._read(4))
        # A small element has its length beside its type, and its data in the rest of the tag.
        length = element_type >> 16
        if length:
            element_type &= 0xFFFF
            padding = 4 - length
        else:
            (length,) = struct.unpack(f"{self._order}I", self._read(4))
            padding = -length % 8
        if element_type not in _DATA_TYPES or padding < 0:
            raise _Malformed(f"an element has the type {element_type}, where data belong")
        return length, padding

    def _read_data(self) -> bytes:
        """The data of the next element, which must be short, as a name or a shape is."""
        length, padding = self._read_data_tag()
        if length > _CHUNK_BYTES:
            raise _Malformed(f"a name or a shape claims {length} bytes")
        data = self._read(length)
        self._offset += padding
        return data

    def _read_integers(self) -> tuple[int, ...]:
        data = self._read_data()
        return struct.unpack(f"{self._order}{len(data) // 4}i", data)

    def _skip_data(self, n_elements: int) -> int:
        """Pass over some elements, and return the length of the last."""
        length = 0
        for _ in range(n_elements):
            length, padding = self._read_data_tag()
            self._offset += length + padding
        return length

    def _read(self, length: int) -> bytes:
        """The next `length` bytes. Chunks that the offset has skipped are read and discarded."""
        while len(self._buffer) < self._offset + length:
            n_passed = min(self._offset, len(self._buffer))
            self._offset -= n_passed
            chunk = self._next_chunk()
            if not chunk:
                raise _Malformed("it ends too soon")
            self._buffer = self._buffer[n_passed:] + chunk
        self._offset += length
        return self._buffer[self._offset - length : self._offset]

    def _next_chunk(self) -> bytes:
        """The next bytes of the variable, decompressed. The result is empty at its end."""
        if self._decompressor is None:
            return self._next_stored_chunk()
        while not self._decompressor.eof:
            stored = self._decompressor.unconsumed_tail or self._next_stored_chunk()
            chunk = self._decompressor.decompress(stored, _CHUNK_BYTES)
            if chunk or not stored:
                return chunk
        return b""

    def _next_stored_chunk(self) -> bytes:
        """The next bytes of the variable as the file stores them."""
        return self._file.read(min(_CHUNK_BYTES, self._stop - self._file.tell()))
