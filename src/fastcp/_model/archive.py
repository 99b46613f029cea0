"""The files that hold a model: .npz, and .mat with the same fields. See docs/files.md.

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
# The first release refuses any other key under "fit", but passes over a new key beside it.
_FIRST_DETAILS = (
    "rel_error", "n_iter", "converged", "stop_reason", "solver", "route", "n_starts", "n_agreeing",
)  # fmt: skip
_TABLES = (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".ods", ".parquet")

# Of PARAFAC2: the profiles of each slice, and the labels of its rows.
SliceParts = tuple[Sequence[Array], Sequence[Array | None]]


class BlockParts(NamedTuple):
    """Of a coupled model, whose last factor holds its weights: an item for each block."""

    # The factor of each axis.
    modes: Sequence[Sequence[int]]
    # None if the blocks were a list.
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
    path = check_path(path)
    fields = _encode(weights, factors, keywords, slices, blocks)
    writer = _write_matlab if path.lower().endswith(".mat") else _write_numpy
    write_atomically(path, lambda file: writer(file, fields))
    parts = [keywords.get("loss"), *chain(*(keywords.get("constraints") or {}).values())]
    if lost := [x for x in parts if x is not None and is_own(x) and state_of(x) is None]:
        warn(
            f"{type(lost[0]).__name__} has an attribute that is not numbers or text, so it is "
            "saved by its name alone: pass it again after loading",
            UserWarning,
        )
    if path.lower().endswith(_TABLES):
        warn(
            f"{path} is a NumPy archive for load_model, which no spreadsheet opens. For a table, "
            "use to_frames, and then pandas' to_csv or to_excel",
            UserWarning,
        )


def _encode(
    weights: Array,
    factors: list[Array],
    keywords: Mapping[str, Any],
    slices: SliceParts | None,
    blocks: BlockParts | None,
) -> dict[str, Any]:
    details = dict(keywords)
    dims, coords, history = details.pop("dims"), details.pop("coords"), details.pop("history", None)
    fields: dict[str, Any] = {"weights": weights}
    fields |= {f"factor_{mode}": factor for mode, factor in enumerate(factors)}
    if history is not None:
        fields["history"] = history
    if (objectives := details.pop("objective_history", None)) is not None:
        fields["objective_history"] = objectives
    if "loss" in details:
        details["loss"] = to_record(details["loss"])
    labels = {}
    for mode, name in enumerate(dims or ()):
        if name in coords:
            labels[str(mode)] = encode_coordinates(coords[name])
            if coords[name].dtype.kind in "iufc":
                fields[f"coords_{mode}"] = coords[name].view(coords[name].dtype.str)
    header = {"version": 1, "order": len(factors), "dims": dims, "coords": labels}
    if slices is not None:
        profiles, rows = slices
        header |= {
            "version": 2,
            "rows": [None if x is None else encode_coordinates(x) for x in rows],
        }
        fields |= {
            "profiles": np.concatenate(profiles),
            "lengths": np.array(list(map(len, profiles))),
        }
        numeric = ((k, x) for k, x in enumerate(rows) if x is not None and x.dtype.kind in "iufc")
        fields |= {f"rows_{k}": x.view(x.dtype.str) for k, x in numeric}
    if blocks is not None:
        header |= {"version": 3, "blocks": blocks._asdict()}
    added = {name: details.pop(name) for name in list(details) if name not in _FIRST_DETAILS}
    if added.get("constraints"):
        added["constraints"] = encode_constraints(added["constraints"])
    return {HEADER: json.dumps(header | {"fit": details or None, "problem": added}), **fields}


def decode(fields: Mapping[str, Any]) -> tuple[Array, list[Array], dict[str, Any]]:
    """Weights, factors and the constructor's keywords, from the fields of either file."""
    header = json.loads(str(np.asarray(fields[HEADER]).item()))
    if header["version"] > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {header['version']}, and this release of fastcp reads "
            f"versions up to {FORMAT_VERSION}: upgrade fastcp"
        )
    factors = [fields[f"factor_{mode}"] for mode in range(header["order"])]
    coords = {
        header["dims"][int(mode)]: decode_coordinates(label, fields.get(f"coords_{mode}"))
        for mode, label in header["coords"].items()
    }
    keywords = {"dims": header["dims"], "coords": coords}
    if header["fit"] is not None:
        keywords |= (
            header["fit"] | header.get("problem", {}) | {"history": np.ravel(fields["history"])}
        )
    if "objective_history" in fields:
        keywords["objective_history"] = np.ravel(fields["objective_history"])
    if "loss" in keywords:
        keywords["loss"] = from_record(keywords["loss"])
    if keywords.get("constraints"):
        keywords["constraints"] = decode_constraints(keywords["constraints"])
    return np.ravel(fields["weights"]), factors, keywords


def decode_slices(fields: Mapping[str, Any]) -> SliceParts | None:
    """None for a CP model."""
    if (records := json.loads(str(np.asarray(fields[HEADER]).item())).get("rows")) is None:
        return None
    rows = [x and decode_coordinates(x, fields.get(f"rows_{k}")) for k, x in enumerate(records)]
    profiles, lengths = fields["profiles"], np.ravel(fields["lengths"])
    count, rank = fields["factor_0"].shape
    is_whole = len(lengths) == len(rows) == count and profiles.shape == (lengths.sum(), rank)
    if not is_whole or lengths.min() < 1 or not np.isfinite(profiles).all():
        raise ValueError("its profiles are not finite, or do not suit its lengths and its scores")
    return np.split(profiles, np.cumsum(lengths)[:-1]), rows


def decode_blocks(fields: Mapping[str, Any]) -> BlockParts | None:
    """None for any model but a coupled one."""
    header = json.loads(str(np.asarray(fields[HEADER]).item()))
    if "blocks" not in header:
        return None
    blocks = BlockParts(*(header["blocks"][name] for name in BlockParts._fields))
    n_names = header["order"] - 1
    n_blocks = len(fields[f"factor_{n_names}"])
    has_all_blocks = all(len(items) == n_blocks for items in blocks if items is not None)
    if not has_all_blocks or set(chain(*blocks.modes)) != set(range(n_names)):
        raise ValueError("its list of blocks does not suit its factors")
    return blocks


def _write_numpy(file: IO[bytes], fields: dict[str, Any]) -> None:
    np.savez(file, **fields)


def _write_matlab(file: IO[bytes], fields: dict[str, Any]) -> None:
    from scipy.io import savemat

    # A cell array too, which is what ktensor(weights, factors) takes.
    factors = [value for name, value in fields.items() if name.startswith("factor_")]
    cells = np.empty(len(factors), object)
    for mode, factor in enumerate(factors):
        cells[mode] = factor
    # Only a compressed variable has a checksum.
    savemat(file, fields | {MATLAB_CELL: cells}, oned_as="column", do_compression=True)
