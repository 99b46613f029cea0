"""`load_tensor` and `load_model`, which detect a file's format and call the reader for it.

The readers raise errors such as "it is truncated", and `_reading` puts the path in front. Those
that need SciPy or h5py are imported on use, to keep the first call quick.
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
from .catalogue import Axis, StoredArray, choose
from .entry_list import CooTensor, as_dense, as_sparse_tensor
from .formats import check_readable, format_of
from .openfluor import is_openfluor, read_openfluor
from .saved_models import saved_fields, saved_model

if TYPE_CHECKING:
    import xarray

_MATLAB_FORMATS = ("v4", "v5", "v7.3")


# `Any` stands for the list that a ragged cell gives, which most callers need not handle.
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
) -> Array | Any: ...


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
        if the file has just one array of order 3 or more. A cell of matrices of one size is stacked
        along a new first axis. If their sizes differ it gives a list, as `parafac2` takes it.
    mmap : bool
        Map a .npy file read-only instead of reading it, for tensors larger than memory.
    index_base : {0, 1}, optional
        What the indices in a sparse text file count from. Other formats ignore it.
    sparse : bool
        Return a `SparseTensor`. A sparse file is then never made dense.
    matrix_order : {"rows", "columns"}, optional
        How a Tensor Toolbox text `matrix` lists its numbers: pyttb and GenTen write rows, and
        MATLAB writes columns. Other formats ignore it.
    labels : bool
        Return a `DataArray` with the names and the coordinates that a PLS_Toolbox DataSet, a NetCDF
        variable or an HDF5 dataset has for its axes. With `sparse`, the `SparseTensor` gets them.

    Returns
    -------
    ndarray, list of ndarray, SparseTensor or xarray.DataArray
        The axes are in the order in which the program that wrote the file shows them.

    Raises
    ------
    ValueError
        If the file is damaged, too large for memory or of no known format, or if it is unclear
        which array is meant. Also if an HDF5 file is open for writing in another process, or needs
        a filter plugin.

    Warns
    -----
    DataWarning
        If a Tensor Toolbox text file leaves `index_base` or `matrix_order` open, or if a DataSet
        marks rows as excluded.

    Notes
    -----
    **Choosing the array.** Without a `name`, a plain array of order 3 or more is chosen before a
    cell of matrices of one size, and that before a cell of unequal ones, which has neither `labels`
    nor a `sparse` form. A variable that cannot be read is an error only if it is the one chosen,
    or if it is a damaged tensor and no `name` says that another is meant.

    **Missing values in NetCDF and HDF5.**

    - An entry is missing if it equals ``_FillValue`` or ``missing_value``, or lies outside
      ``valid_range``, ``valid_min`` or ``valid_max``. A floating-point range on packed integers is
      ignored.
    - Integers are unsigned if ``_Unsigned`` says so, and bytes also if their range is like 0 to
      255.
    - Without ``_FillValue``, NetCDF's default fill marks missing entries, except in bytes and in
      integers that are marked ``_Unsigned``. In HDF5 it does so only if the dataset has it as its
      own fill value.
    - If you open the file with xarray instead, and the `DataArray` still has these attributes,
      only its fill values are applied. xarray does not mask the default fill, so fastcp does that
      for a variable that xarray has opened.

    **Text.**

    - It may be UTF-8, UTF-16 or UTF-32, with any line ending, and it may be gzipped.
    - A ``matrix`` with one number on each line is read by columns if its sizes are followed by a
      space, as in MATLAB's files, and otherwise by rows.
    - The first index of an ``sptensor`` is taken from the flag in its header, or else from an index
      that is 0 or equals its mode's size. Failing both, it is 1. A FROSTT file counts from 1 unless
      an index is 0.
    - In both sparse formats repeated entries add up, and a line may have up to a million
      characters.
    - In a FROSTT file without sizes, each mode ends at its largest index, and lost lines cannot be
      noticed. Nor can it be noticed if a text file is cut off within its very last number.
    """
    path = check_path(path)
    mmap = check_flag("mmap", mmap)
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
    with _reading(path) as file_format:
        _check_format_allows(file_format, name, mmap)
        axes: Sequence[Axis] = ()
        content: Array | CooTensor | list[Array]
        if file_format != "text":
            content, axes = _read_binary(path, file_format, name, mmap, labels)
        elif is_openfluor(path):
            raise ValueError("it holds a model (OpenFluor): use load_model")
        else:
            content = text.read_tensor(path, index_base, sparse, matrix_order)
        if isinstance(content, list):
            if sparse or labels:
                raise ValueError(
                    "its cell holds matrices of different sizes, which are read as a plain list: "
                    "leave out sparse and labels"
                )
            return content
        values = as_sparse_tensor(content) if sparse else as_dense(content)
        return labelled(values, axes) if labels else values


def _read_binary(
    path: str, file_format: str, name: str | None, mmap: bool, labels: bool
) -> tuple[Array | CooTensor | list[Array], Sequence[Axis]]:
    """The chosen array of a file that is not text, and its axes if `labels` asks for them."""
    from .numpy_files import read_npy, sparse_content

    if file_format == "npy":
        return read_npy(path, mmap), ()
    with _stored_arrays(path, file_format, name) as arrays:
        if file_format == "npz" and name is None:
            sparse = sparse_content(path, arrays)
            if sparse is not None:
                return sparse, ()
        chosen = choose(arrays, name)
        content = chosen.read()
        axes = chosen.axes() if labels else ()
        return content, axes


def _check_format_allows(file_format: str, name: str | None, mmap: bool) -> None:
    """Refuse `mmap` or `name` for a format in which the option has no meaning."""
    if mmap and file_format != "npy":
        raise ValueError("mmap=True needs a .npy file; an h5py dataset can go straight to a solver")
    if file_format in ("npy", "text") and name is not None:
        raise ValueError(f"its format holds one unnamed array, so name must be None, got {name!r}")


# `Any` stands for `Parafac2Result` and `CoupledResult`, which are no subclasses of `CPModel`. With
# their names in the union, a type checker would reject every caller that expects a CP model.
def load_model(path: str | os.PathLike[str], name: str | None = None) -> CPModel | Any:
    """Read a saved model, or one from OpenFluor, the Tensor Toolbox or the N-way Toolbox.

    Parameters
    ----------
    path : str or Path
        What `CPModel.save` wrote, OpenFluor's text, a ktensor in a text or MATLAB file, or a MATLAB
        file with a cell of factors.
    name : str, optional
        The variable, if a MATLAB file has several models. Without it, a ktensor is preferred to any
        cells of factors.

    Returns
    -------
    CPModel, CPResult, Parafac2Result or CoupledResult
        The class that was saved, with all its details. Another program's file gives a `CPModel`,
        and one from OpenFluor has the dimensions `sample`, of length 1, `emission` and
        `excitation`. Type checkers assume a `CPModel` until you test with ``isinstance``.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, or holds no model.

    Notes
    -----
    A changed number can be noticed only in a file that has a checksum. What is checked depends on
    the file:

    - In .npz, .mat and OpenFluor's text as fastcp writes them: the structure, and a checksum of all
      the numbers.
    - In .mat from fastcp 0.2 or earlier: the structure, and that the two copies of the factors
      agree. The weights and the labels have no check.
    - In other MATLAB files up to v7: the structure, and the checksums if the file is compressed, as
      MATLAB's are by default.
    - In MATLAB v7.3: what HDF5 itself checks.
    - In other programs' text: the structure alone.
    """
    path = check_path(path)
    _check_name(name)
    with _reading(path) as file_format:
        if name is not None and file_format not in _MATLAB_FORMATS:
            raise ValueError(
                f"only a MATLAB file names its models, so name must be None, got {name!r}"
            )
        if file_format == "text":
            if is_openfluor(path):
                return read_openfluor(path)
            return CPModel(*text.read_model(path))
        if file_format == "v5":
            from .matlab_v5 import verify_variables

            # A model is small, so its checksums can be verified at the cost of a second pass.
            verify_variables(path, [_variable_of(name)] if name else None)
        if name is None:
            fields = saved_fields(path, file_format)
            if fields is not None:
                return saved_model(fields)
        # fastcp did not write this file, or the user asks for one of its variables.
        with _matlab_variables(path, file_format, name) as variables:
            return _only_model(variables, name)


def _check_name(name: Any) -> None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string or None, got {describe(name)}")


def _variable_of(name: str) -> str:
    """The MATLAB variable that holds a part such as "study.eem" or "batches{2}"."""
    return re.split(r"[.{(]", name)[0]


def _only_model(variables: Mapping[str, matlab_tree.Node], name: str | None) -> CPModel:
    """The model of this `name` among MATLAB variables or, without a name, their only model."""
    found: list[matlab_tree.Model] = []
    for variable, node in variables.items():
        found += matlab_tree.models(variable, node)
    if name is not None:
        found = [model for model in found if model.name == name]
    # A cell of matrices may be something other than factors, so a ktensor is preferred.
    ktensors = [model for model in found if model.weights is not None]
    found = ktensors or found
    if not found:
        wanted = f"model named {name!r}" if name else "model"
        raise ValueError(f"it holds no {wanted}: for data use load_tensor")
    if len(found) > 1:
        what = "ktensors" if ktensors else "cells of factors"
        names = ", ".join(model.name for model in found)
        raise ValueError(f"it holds several {what}, {names}: pass name=")
    return CPModel(*found[0].read())


@contextmanager
def _reading(path: str) -> Iterator[str]:
    """Yield the file's format, and turn a failure in the block into a ValueError with the path.

    Parsers raise many classes of exception on a damaged file, so any unexpected one is reported as
    damage. A missing package, and a warning that the user has made an error, pass unchanged.
    """
    check_readable(path)
    try:
        yield format_of(path)
    except (ImportError, Warning):
        raise
    except MemoryError as error:
        # Python's own MemoryError has no message.
        cause = str(error) or "there is not enough memory"
        raise ValueError(f"cannot load {path}: {cause}") from error
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"cannot load {path}: it is truncated or damaged ({cause})") from error


@contextmanager
def _stored_arrays(path: str, file_format: str, name: str | None) -> Iterator[list[StoredArray]]:
    """Yield the arrays that a file holds. They can be read as long as the block keeps it open."""
    from . import hdf5, numpy_files

    if file_format == "npz":
        with numpy_files.npz_arrays(path) as arrays:
            yield arrays
    elif file_format == "hdf5":
        with hdf5.opened(path) as file:
            yield hdf5.plain_arrays(file, name)
    elif file_format == "netcdf":
        from .netcdf import netcdf_arrays

        with netcdf_arrays(path) as arrays:
            yield arrays
    else:
        with _matlab_variables(path, file_format, name) as variables:
            arrays = []
            for variable, node in variables.items():
                arrays += matlab_tree.arrays_in(variable, node)
            yield arrays


@contextmanager
def _matlab_variables(
    path: str, file_format: str, name: str | None
) -> Iterator[Mapping[str, matlab_tree.Node]]:
    """Yield the variables of a MATLAB file by name. A file of another format has none."""
    if file_format in ("v4", "v5"):
        from .matlab_v5 import read_variables

        wanted = _variable_of(name) if name else None
        yield read_variables(path, file_format, wanted)
    elif file_format == "v7.3":
        from . import hdf5

        with hdf5.opened(path) as file:
            yield hdf5.matlab_variables(file)
    else:
        yield {}
