"""What an array tells of the file behind it: its chunks, its memory map and its lock."""

from __future__ import annotations

import mmap
import os
import re
import sys
from typing import Any

import numpy as np

from .._utils.types import Shape


def stored_chunks(source: Any) -> Shape | None:
    """The shape of the chunks of an array on disk, if they have one shape."""
    try:
        return tuple(map(int, source.chunks or _encoded_chunks(source)))
    except (AttributeError, NotImplementedError, TypeError):
        # Zarr raises NotImplementedError for an irregular grid of chunks.
        return None


def _encoded_chunks(variable: Any) -> Any:
    """The chunks of an xarray variable's file. Its attribute `chunks` has only those of Dask."""
    encoding = variable.encoding
    by_name = encoding.get("preferred_chunks") or {}
    # Chunks by name survive transposing and indexing, and chunks by position survive renaming.
    if all(name in by_name for name in variable.dims):
        return [by_name[name] for name in variable.dims]
    by_position = encoding.get("chunks") or encoding.get("chunksizes") or ()
    return by_position if len(by_position) == len(variable.dims) else None


def holds_h5py_lock() -> bool:
    """Whether this thread has h5py's global lock, as it does in a loop over a group's items."""
    lock = getattr(sys.modules.get("h5py._objects"), "phil", None)
    return getattr(lock, "_is_owned", lambda: False)()


def file_mapping(array: Any) -> mmap.mmap | None:
    """The mapped file that an array is a view of, if any."""
    path = None
    while isinstance(array, np.ndarray):
        path = getattr(array, "filename", None)
        array = array.base
    if not isinstance(array, mmap.mmap):
        return None
    try:
        # A device has size 0, like a file that has been emptied.
        is_file = array.size() > 0 or os.path.isfile(path or "")
    except (OSError, ValueError):
        # Anonymous shared memory has no file.
        return None
    return array if is_file else None


def check_still_mapped(name: str, array: Any) -> None:
    """Refuse a memory map whose file has shrunk: reading past its end would kill the process."""
    mapping = file_mapping(array)
    if mapping is None:
        return
    # An mmap object gives its offset only in its repr.
    match = re.search(r"offset=(\d+)", repr(mapping))
    offset = int(match[1]) if match else 0
    if mapping.size() < offset + len(mapping):
        raise OSError(f"the file of {name} has become shorter than its memory map")
