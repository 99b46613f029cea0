"""Encoding a model as the fields of a .npz or .mat file, and decoding those fields.

A file has named arrays, and one JSON string, the header, for everything else. docs/files.md lists
the fields, and `_files/saved_models.py` reads them from disk.

A released format must stay readable. Add fields freely; to change the meaning of one, raise
FORMAT_VERSION and migrate older files in `decode`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import IO, Any, NamedTuple

import numpy as np

from .._inputs.saved_coordinates import decode_coordinates, encode_coordinates
from .._utils.own_classes import is_own, state_of
from .._utils.types import Array
from .._utils.validate import check_path
from .._utils.warnings import warn
from ..constraints._option import decode_constraints, encode_constraints
from ..losses._option import from_record, to_record
from .atomic_write import write_atomically

# A CP model is written as version 1, PARAFAC2 as 2 and a coupled model as 3, so that a release
# refuses only the kinds of model that it does not know.
FORMAT_VERSION = 3
# The field that marks a file as a fastcp model, and holds all that is not an array.
HEADER = "fastcp"
# The last variable of a MATLAB file, which holds the factors once more.
MATLAB_CELL = "factors"
# The attributes of a fit that are saved under the header's key "fit". The first release refuses any
# other there, so attributes that were added later go under "problem", which that release ignores.
_FIRST_RELEASE_DETAILS = (
    "rel_error", "n_iter", "converged", "stop_reason", "solver", "route", "n_starts", "n_agreeing",
)  # fmt: skip
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", ".parquet")

# What PARAFAC2 saves besides its factors: for each slice its profiles, and the labels of its rows.
SliceParts = tuple[Sequence[Array], Sequence[Array | None]]


class BlockParts(NamedTuple):
    """What a coupled model saves besides its factors. Each field has one item for each block."""

    # For each axis of the block, the number of its factor.
    modes: Sequence[Sequence[int]]
    # The keys of a dict of blocks, or None if the blocks were a list.
    keys: Sequence[int | str] | None
    rel_errors: Sequence[float]
    # The logarithm of the number that the block was multiplied by in the fit.
    log_scales: Sequence[float]


def write_model(
    path: Any,
    weights: Array,
    factors: list[Array],
    keywords: Mapping[str, Any],
    slices: SliceParts | None = None,
    blocks: BlockParts | None = None,
) -> None:
    """Save a model atomically: as a MATLAB file if `path` ends in .mat, and otherwise as .npz.

    `keywords` are those of the constructor of `CPModel` or `CPResult`. A PARAFAC2 model also gives
    `slices`. A coupled model gives `blocks`, and has its blocks × R weights as the last factor.
    """
    path = check_path(path)
    fields = _encode(weights, factors, keywords, slices, blocks)
    writer = _write_matlab if path.lower().endswith(".mat") else _write_numpy
    write_atomically(path, lambda file: writer(file, fields))
    _warn_of_unsaved_state(keywords)
    if path.lower().endswith(_TABLE_SUFFIXES):
        warn(
            f"{path} is a NumPy archive for load_model, which no spreadsheet opens. For a table, "
            "use to_frames, and then pandas' to_csv or to_excel",
            UserWarning,
        )


def _warn_of_unsaved_state(keywords: Mapping[str, Any]) -> None:
    """Warn of the first user-defined loss or constraint whose attributes JSON cannot hold."""
    constraints = keywords.get("constraints") or {}
    for item in (keywords.get("loss"), *chain(*constraints.values())):
        if item is not None and is_own(item) and state_of(item) is None:
            warn(
                f"{type(item).__name__} has an attribute that is not numbers or text, so it is "
                "saved by its name alone: pass it again after loading",
                UserWarning,
            )
            return


def _encode(
    weights: Array,
    factors: list[Array],
    keywords: Mapping[str, Any],
    slices: SliceParts | None,
    blocks: BlockParts | None,
) -> dict[str, Any]:
    """The fields of the file by name: the header, and then the arrays."""
    # Labels and histories are taken out of `details`, and what remains goes into the header.
    details = dict(keywords)
    dims = details.pop("dims")
    coords = details.pop("coords")
    arrays = {"weights": weights}
    for mode, factor in enumerate(factors):
        arrays[f"factor_{mode}"] = factor
    for name in ("history", "objective_history"):
        history = details.pop(name, None)
        if history is not None:
            arrays[name] = history

    coordinate_records = {}
    for mode, name in enumerate(dims or ()):
        if name in coords:
            coordinate_records[str(mode)] = encode_coordinates(coords[name])
            arrays |= _numeric_labels(f"coords_{mode}", coords[name])
    header = {"version": 1, "order": len(factors), "dims": dims, "coords": coordinate_records}

    if slices is not None:
        profiles, row_labels = slices
        header["version"] = 2
        header["rows"] = [None if x is None else encode_coordinates(x) for x in row_labels]
        arrays["profiles"] = np.concatenate(profiles)
        arrays["lengths"] = np.array([len(profile) for profile in profiles])
        for k, labels in enumerate(row_labels):
            arrays |= _numeric_labels(f"rows_{k}", labels)
    if blocks is not None:
        header["version"] = 3
        header["blocks"] = blocks._asdict()
    header |= _encode_details(details)
    return {HEADER: json.dumps(header), **arrays}


def _numeric_labels(field: str, labels: Array | None) -> dict[str, Array]:
    """The field for labels that are numbers. Other labels need none: the header holds them."""
    if labels is None or labels.dtype.kind not in "iufc":
        return {}
    # The view drops the dtype's metadata, which a .npy file cannot store.
    return {field: labels.view(labels.dtype.str)}


def _encode_details(details: Mapping[str, Any]) -> dict[str, Any]:
    """The header's keys "fit" and "problem", from a fit's attributes. A plain model has none."""
    fit = {name: value for name, value in details.items() if name in _FIRST_RELEASE_DETAILS}
    problem = {name: value for name, value in details.items() if name not in fit}
    if "loss" in problem:
        problem["loss"] = to_record(problem["loss"])
    if problem.get("constraints"):
        problem["constraints"] = encode_constraints(problem["constraints"])
    return {"fit": fit or None, "problem": problem}


def _header_of(fields: Mapping[str, Any]) -> Any:
    """The parsed header. Both formats return its string wrapped in an array."""
    return json.loads(str(np.asarray(fields[HEADER]).item()))


def decode(fields: Mapping[str, Any]) -> tuple[Array, list[Array], dict[str, Any]]:
    """The weights, the factors and the constructor's keywords, from the fields of a file.

    Vectors are flattened, since a MATLAB file stores them as columns.
    """
    header = _header_of(fields)
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {header['version']}, and this release of fastcp reads "
            f"versions up to {FORMAT_VERSION}: upgrade fastcp"
        )
    factors = [fields[f"factor_{mode}"] for mode in range(header["order"])]
    coords = {}
    for mode, record in header["coords"].items():
        name = header["dims"][int(mode)]
        coords[name] = decode_coordinates(record, fields.get(f"coords_{mode}"))
    keywords = {"dims": header["dims"], "coords": coords}
    if header["fit"] is not None:
        keywords |= header["fit"]
        keywords |= header.get("problem", {})
        keywords["history"] = np.ravel(fields["history"])
    if "objective_history" in fields:
        keywords["objective_history"] = np.ravel(fields["objective_history"])
    if "loss" in keywords:
        keywords["loss"] = from_record(keywords["loss"])
    if keywords.get("constraints"):
        keywords["constraints"] = decode_constraints(keywords["constraints"])
    return np.ravel(fields["weights"]), factors, keywords


def decode_slices(fields: Mapping[str, Any]) -> SliceParts | None:
    """The profiles and row labels of a PARAFAC2 model, or None for any other model."""
    records = _header_of(fields).get("rows")
    if records is None:
        return None
    row_labels = []
    for k, record in enumerate(records):
        row_labels.append(decode_coordinates(record, fields.get(f"rows_{k}")) if record else None)

    # The profiles of all slices are stored one below another.
    profiles = fields["profiles"]
    lengths = np.ravel(fields["lengths"])
    n_slices, rank = fields["factor_0"].shape
    has_all_slices = len(lengths) == len(row_labels) == n_slices
    sizes_agree = has_all_slices and profiles.shape == (lengths.sum(), rank)
    if not sizes_agree or lengths.min() < 1 or not np.isfinite(profiles).all():
        raise ValueError("its profiles are not finite, or do not suit its lengths and its scores")
    return np.split(profiles, np.cumsum(lengths)[:-1]), row_labels


def decode_blocks(fields: Mapping[str, Any]) -> BlockParts | None:
    """The description of a coupled model's blocks, or None for any other model."""
    header = _header_of(fields)
    if "blocks" not in header:
        return None
    blocks = BlockParts(*(header["blocks"][name] for name in BlockParts._fields))
    # The factors of the named modes are followed by the weights, with a row for each block.
    n_named_modes = header["order"] - 1
    n_blocks = len(fields[f"factor_{n_named_modes}"])
    has_all_blocks = all(len(items) == n_blocks for items in blocks if items is not None)
    if not has_all_blocks or set(chain(*blocks.modes)) != set(range(n_named_modes)):
        raise ValueError("its list of blocks does not suit its factors")
    return blocks


def _write_numpy(file: IO[bytes], fields: dict[str, Any]) -> None:
    np.savez(file, **fields)


def _write_matlab(file: IO[bytes], fields: dict[str, Any]) -> None:
    from scipy.io import savemat

    # The factors are also saved as one cell array, which MATLAB's ktensor(weights, factors) takes.
    factors = [value for name, value in fields.items() if name.startswith("factor_")]
    cells = np.empty(len(factors), object)
    for mode, factor in enumerate(factors):
        cells[mode] = factor
    # The file is compressed because only compressed variables have a checksum.
    savemat(file, fields | {MATLAB_CELL: cells}, oned_as="column", do_compression=True)
