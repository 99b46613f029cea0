"""`load_tensor` and `load_model`: tell the format by the content, and name what is wrong.

The readers are imported on use, to keep `import fastcp` quick.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, overload

from .._model.archive import HEADER, decode
from .._model.model import CPModel
from .._model.result import DETAILS, CPResult
from .._storage.sparse import SparseTensor
from .._utils.types import Array
from .._utils.validate import NUMERIC_KINDS, check_flag, check_path, describe
from . import matlab_tree, text
from .catalogue import Entry, choose
from .sparse import Listed, as_dense, as_list

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512
# The version and byte order that end the header, little-endian and big-endian.
_MATLAB_V5_MARKS = (b"\0\1IM", b"\1\0MI")


@overload
def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    mmap: bool = False,
    index_base: int | None = None,
    sparse: Literal[False] = False,
) -> Array: ...


@overload
def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    index_base: int | None = None,
    sparse: Literal[True],
) -> SparseTensor: ...


def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    mmap: bool = False,
    index_base: int | None = None,
    sparse: bool = False,
) -> Array | SparseTensor:
    """Read an array from a .npy, .npz, MATLAB, HDF5, Tensor Toolbox text or FROSTT file.

    Parameters
    ----------
    path : str or Path
    name : str, optional
        The variable, or a part of one such as ``"study.eem"`` or ``"batches{2}"``. Not needed
        if the file has just one array of order 3 or more.
    mmap : bool
        Map a .npy file read-only instead of reading it, for tensors larger than memory.
    index_base : {0, 1}, optional
        What the indices of sparse text count from, if the file does not show it.
    sparse : bool
        Return a `SparseTensor`. A sparse file is then never made dense.

    Returns
    -------
    ndarray or SparseTensor
        With the axes as MATLAB shows them.

    Raises
    ------
    ValueError
        If the file is damaged or of no known format, or if the choice of array is open.
    """
    path, mmap = check_path(path), check_flag("mmap", mmap)
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string or None, got {describe(name)}")
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be None, 0 or 1, got {describe(index_base)}")
    if check_flag("sparse", sparse) and mmap:
        raise ValueError(
            "mmap=True and sparse=True cannot be combined: a SparseTensor is in memory"
        )
    with _reading(path) as kind:
        _check_format_allows(kind, name, mmap)
        content = (
            text.read_tensor(path, index_base, sparse)
            if kind == "text"
            else _content(path, kind, name, mmap)
        )
        return as_list(content) if sparse else as_dense(content)


def _content(path: str, kind: str, name: str | None, mmap: bool) -> Array | Listed:
    from .numpy_files import read_npy, sparse_content

    if kind == "npy":
        return read_npy(path, mmap)
    with _entries(path, kind, name) as entries:
        if kind == "npz" and name is None and (content := sparse_content(path, entries)):
            return content
        return choose(entries, name).read()


def _check_format_allows(kind: str, name: str | None, mmap: bool) -> None:
    if mmap and kind != "npy":
        raise ValueError("mmap=True needs a .npy file; an h5py dataset can go straight to a solver")
    if kind in ("npy", "text") and name is not None:
        raise ValueError(f"its format holds one unnamed array, so name must be None, got {name!r}")


def load_model(path: str | os.PathLike[str]) -> CPModel:
    """Read what `CPModel.save` wrote, or a Tensor Toolbox ktensor in a text or MATLAB file.

    Returns
    -------
    CPModel
        A `CPResult`, with all its details, if one was saved.
    """
    path = check_path(path)
    with _reading(path) as kind:
        if kind == "text":
            return CPModel(*text.read_model(path))
        if HEADER in (fields := _saved_fields(path, kind)):
            return _saved_model(fields)
        with _matlab_variables(path, kind) as variables:
            return _only_ktensor(variables)


def _saved_model(fields: Mapping[str, Any]) -> CPModel:
    weights, factors, keywords = decode(fields)
    # A later release may have saved details that this one does not know.
    known = {key: keywords[key] for key in (*DETAILS, "dims", "coords") if key in keywords}
    return (CPResult if "history" in known else CPModel)(weights, factors, **known)


def _only_ktensor(variables: Mapping[str, matlab_tree.Node]) -> CPModel:
    models = matlab_tree.kruskal_models(variables)
    if not models:
        raise ValueError("it holds no model: for data use load_tensor")
    if len(models) > 1:
        raise ValueError(f"it holds several ktensors, {', '.join(models)}")
    return CPModel(*models.popitem()[1])


@contextmanager
def _reading(path: str) -> Iterator[str]:
    """Gives the format. Parsers fail on damage in many ways, and all become one ValueError."""
    kind = _format_of(path)
    try:
        yield kind
    except (ImportError, Warning):
        raise
    except (ValueError, MemoryError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot load {path}: it is truncated or damaged ({cause})") from error


def _format_of(path: str) -> str:
    with open(path, "rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK"):
        return "npz"
    if start.startswith(b"MATLAB 7.3") or _is_hdf5(path):
        return "v7.3" if start.startswith(b"MATLAB") else "hdf5"
    if start.startswith(b"MATLAB") or start[124:128] in _MATLAB_V5_MARKS:
        return "v5"
    return "text"


def _is_hdf5(path: str) -> bool:
    """The signature comes first, or after a user block of 512 bytes times a power of two."""
    with open(path, "rb") as file:
        offset = 0
        while offset < os.fstat(file.fileno()).st_size:
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return True
            offset = max(2 * offset, _SMALLEST_USER_BLOCK)
    return False


@contextmanager
def _entries(path: str, kind: str, name: str | None) -> Iterator[list[Entry]]:
    from . import hdf5, numpy_files

    if kind == "npz":
        with numpy_files.npz_entries(path) as entries:
            yield entries
    elif kind == "hdf5":
        with hdf5.opened(path) as file:
            yield hdf5.plain_entries(file, name)
    else:
        with _matlab_variables(path, kind) as variables:
            yield [entry for item in variables.items() for entry in matlab_tree.entries(*item)]


@contextmanager
def _matlab_variables(path: str, kind: str) -> Iterator[Mapping[str, matlab_tree.Node]]:
    if kind == "v5":
        from .matlab_v5 import read_variables

        yield read_variables(path)
    elif kind == "v7.3":
        from . import hdf5

        with hdf5.opened(path) as file:
            yield hdf5.matlab_variables(file)
    else:
        yield {}


def _saved_fields(path: str, kind: str) -> Mapping[str, Any]:
    """The fields of a file that `CPModel.save` wrote, and nothing for any other."""
    if kind == "v5":
        from .matlab_v5 import read_fields

        return read_fields(path) if read_fields(path, [HEADER]) else {}
    if kind == "npz":
        from .numpy_files import npz_entries

        with npz_entries(path, NUMERIC_KINDS + "U") as entries:
            if any(entry.name == HEADER for entry in entries):
                return {entry.name: entry.read() for entry in entries}
    return {}
