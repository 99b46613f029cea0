"""`load_tensor` and `load_model`: tell the format by the content, and name what is wrong.

The readers are imported on use, to keep `import fastcp` quick.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal, overload

from .._inputs.sparse_tensor import SparseTensor
from .._model.model import CPModel
from .._utils.types import Array
from .._utils.validate import check_choice, check_flag, check_path, describe
from . import matlab_tree, text
from .axes import labelled
from .catalogue import Axis, Entry, choose
from .entry_list import Listed, as_dense, as_list
from .formats import check_readable, format_of
from .openfluor import is_openfluor, read_openfluor
from .saved_models import saved_fields, saved_model

if TYPE_CHECKING:
    import xarray

_MATLAB = ("v4", "v5", "v7.3")


@overload
def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    mmap: bool = False,
    index_base: int | None = None,
    sparse: Literal[False] = False,
    matrix_order: Literal["rows", "columns"] | None = None,
    labels: Literal[False] = False,
) -> Array: ...


@overload
def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    mmap: bool = False,
    index_base: int | None = None,
    sparse: Literal[False] = False,
    matrix_order: Literal["rows", "columns"] | None = None,
    labels: Literal[True],
) -> xarray.DataArray: ...


@overload
def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    index_base: int | None = None,
    sparse: Literal[True],
    matrix_order: Literal["rows", "columns"] | None = None,
    labels: bool = False,
) -> SparseTensor: ...


def load_tensor(
    path: str | os.PathLike[str],
    name: str | None = None,
    *,
    mmap: bool = False,
    index_base: int | None = None,
    sparse: bool = False,
    matrix_order: Literal["rows", "columns"] | None = None,
    labels: bool = False,
) -> Array | list[Array] | SparseTensor | xarray.DataArray:
    """Read an array from a .npy, .npz, MATLAB, HDF5, NetCDF, Tensor Toolbox or FROSTT file.

    Parameters
    ----------
    path : str or Path
    name : str, optional
        The variable, or a part of one such as ``"study.eem"`` or ``"batches{2}"``. Not needed
        if the file has just one array of order 3 or more. A cell of equal matrices is stacked
        along a new first axis, and one of unequal matrices is a list, as `parafac2` takes it.
    mmap : bool
        Map a .npy file read-only instead of reading it, for tensors larger than memory.
    index_base : {0, 1}, optional
        What the indices of sparse text count from, if the file does not show it.
    sparse : bool
        Return a `SparseTensor`. A sparse file is then never made dense.
    matrix_order : {"rows", "columns"}, optional
        How a Tensor Toolbox text `matrix` lists its numbers: pyttb and GenTen write rows, and
        MATLAB writes columns.
    labels : bool
        Return a `DataArray` with the names and the scales that a DataSet, a NetCDF variable or an
        HDF5 dataset has for its axes. With `sparse`, the `SparseTensor` gets them.

    Returns
    -------
    ndarray, list of ndarray, SparseTensor or xarray.DataArray
        With the axes as MATLAB shows them.

    Raises
    ------
    ValueError
        If the file is damaged or of no known format, or if the choice of array is open.
    """
    path, mmap = check_path(path), check_flag("mmap", mmap)
    _check_name(name)
    check_flag("labels", labels)
    if matrix_order is not None:
        check_choice("matrix_order", matrix_order, ("rows", "columns"))
    if index_base not in (None, 0, 1):
        raise ValueError(f"index_base must be None, 0 or 1, got {describe(index_base)}")
    if check_flag("sparse", sparse) and mmap:
        raise ValueError(
            "mmap=True and sparse=True cannot be combined: a SparseTensor is in memory"
        )
    with _reading(path) as kind:
        _check_format_allows(kind, name, mmap)
        if kind == "text" and is_openfluor(path):
            raise ValueError("it holds a model (OpenFluor): use load_model")
        content, axes = (
            (text.read_tensor(path, index_base, sparse, matrix_order), ())
            if kind == "text"
            else _content(path, kind, name, mmap, labels)
        )
        if isinstance(content, list):
            if sparse or labels:
                raise ValueError(
                    "its cell holds matrices of different sizes, which are read as a plain list: "
                    "leave out sparse and labels"
                )
            return content
        values = as_list(content) if sparse else as_dense(content)
        return labelled(values, axes) if labels else values


def _content(
    path: str, kind: str, name: str | None, mmap: bool, labels: bool
) -> tuple[Array | Listed | list[Array], Sequence[Axis]]:
    from .numpy_files import read_npy, sparse_content

    if kind == "npy":
        return read_npy(path, mmap), ()
    with _entries(path, kind, name) as entries:
        if kind == "npz" and name is None and (content := sparse_content(path, entries)):
            return content, ()
        entry = choose(entries, name)
        return entry.read(), entry.axes() if labels else ()


def _check_format_allows(kind: str, name: str | None, mmap: bool) -> None:
    if mmap and kind != "npy":
        raise ValueError("mmap=True needs a .npy file; an h5py dataset can go straight to a solver")
    if kind in ("npy", "text") and name is not None:
        raise ValueError(f"its format holds one unnamed array, so name must be None, got {name!r}")


def load_model(path: str | os.PathLike[str], name: str | None = None) -> CPModel:
    """Read a saved model, or one of OpenFluor, the Tensor Toolbox or the N-way Toolbox.

    Parameters
    ----------
    path : str or Path
        What `CPModel.save` wrote, OpenFluor's text, a ktensor in a text or MATLAB file, or a MATLAB
        file with a cell of factors.
    name : str, optional
        The variable, if a MATLAB file has several models.

    Returns
    -------
    CPModel
        A `CPResult`, a `Parafac2Result` or a `CoupledResult`, with all its details, if one was
        saved. A model from OpenFluor has the dimensions `sample`, of length 1, `emission` and
        `excitation`.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, or holds no model.
    """
    path = check_path(path)
    _check_name(name)
    with _reading(path) as kind:
        if name is not None and kind not in _MATLAB:
            raise ValueError(
                f"only a MATLAB file names its models, so name must be None, got {name!r}"
            )
        if kind == "text":
            return read_openfluor(path) if is_openfluor(path) else CPModel(*text.read_model(path))
        if kind == "v5":
            from .matlab_v5 import verify_variables

            verify_variables(path, [_variable_of(name)] if name else None)
        if name is None and (fields := saved_fields(path, kind)) is not None:
            return saved_model(fields)
        with _matlab_variables(path, kind, name) as variables:
            return _only_model(variables, name)


def _check_name(name: Any) -> None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string or None, got {describe(name)}")


def _variable_of(name: str) -> str:
    """The MATLAB variable that holds a part such as "study.eem" or "batches{2}"."""
    return re.split(r"[.{(]", name)[0]


def _only_model(variables: Mapping[str, matlab_tree.Node], name: str | None) -> CPModel:
    found = [model for item in variables.items() for model in matlab_tree.models(*item)]
    if name is not None:
        found = [model for model in found if model.name == name]
    found = [model for model in found if model.weights is not None] or found
    if not found:
        raise ValueError(
            f"it holds no model{f' named {name!r}' if name else ''}: for data use load_tensor"
        )
    if len(found) > 1:
        kind = "cells of factors" if found[0].weights is None else "ktensors"
        raise ValueError(f"it holds several {kind}, {', '.join(m.name for m in found)}: pass name=")
    return CPModel(*found[0].read())


@contextmanager
def _reading(path: str) -> Iterator[str]:
    """Gives the format. Parsers fail on damage in many ways, and all become one ValueError."""
    check_readable(path)
    try:
        yield format_of(path)
    except (ImportError, Warning):
        raise
    except (ValueError, MemoryError) as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot load {path}: it is truncated or damaged ({cause})") from error


@contextmanager
def _entries(path: str, kind: str, name: str | None) -> Iterator[list[Entry]]:
    from . import hdf5, numpy_files

    if kind == "npz":
        with numpy_files.npz_entries(path) as entries:
            yield entries
    elif kind == "hdf5":
        with hdf5.opened(path) as file:
            yield hdf5.plain_entries(file, name)
    elif kind == "netcdf":
        from .netcdf import netcdf_entries

        with netcdf_entries(path) as entries:
            yield entries
    else:
        with _matlab_variables(path, kind, name) as variables:
            yield [entry for item in variables.items() for entry in matlab_tree.entries(*item)]


@contextmanager
def _matlab_variables(
    path: str, kind: str, name: str | None
) -> Iterator[Mapping[str, matlab_tree.Node]]:
    if kind in ("v4", "v5"):
        from .matlab_v5 import read_variables

        yield read_variables(path, kind, name and _variable_of(name))
    elif kind == "v7.3":
        from . import hdf5

        with hdf5.opened(path) as file:
            yield hdf5.matlab_variables(file)
    else:
        yield {}
