"""A model as people use it: as tables, as a Dataset, and as a summary."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inputs.export import as_coordinate, as_index, factor_frame, label_text, required
from .._inputs.labels import Labels, default_name
from .._utils.algebra import directions_and_log_norms, double_type, unit_factors
from .._utils.printing import Page
from .._utils.types import Array


def scaled_factors(
    weights: Array, factors: Sequence[Array], carrier: int, scale: str
) -> list[Array]:
    """The factors of an equal model without weights, in which mode `carrier` has all the size."""
    rows, norms = unit_factors(factors, double_type(np.result_type(weights, *factors)))
    sizes = weights * np.prod(norms, axis=0)
    for mode, own in enumerate(rows):
        if scale == "max" and mode != carrier:
            peaks = own[np.arange(len(own)), np.abs(own).argmax(axis=1)]
            rows[mode] = own / np.where(peaks == 0, 1, peaks)[:, None]
            sizes = sizes * peaks
    rows[carrier] = rows[carrier] * sizes[:, None]
    return [own.T for own in rows]


def keys_of(labels: Labels) -> list[Any]:
    """The names of the modes, or their numbers if that is what tells them apart."""
    dims = labels.dims or ()
    return list(dims) if len(set(dims)) == len(labels.names) else list(range(len(labels.names)))


def as_frames(factors: Sequence[Array], labels: Labels) -> dict[Any, Any]:
    frames = (factor_frame(x, as_index(labels, mode, len(x))) for mode, x in enumerate(factors))
    return dict(zip(keys_of(labels), frames, strict=True))


def as_dataset(weights: Array, factors: Sequence[Array], labels: Labels) -> Any:
    xarray = required("xarray", "to_xarray")
    dims = [key if isinstance(key, str) else default_name(key) for key in keys_of(labels)]
    variables = {"weights": (("component",), weights.copy())} | {
        f"factor_{mode}": ((dim, "component"), factor.copy())
        for mode, (dim, factor) in enumerate(zip(dims, factors, strict=True))
    }
    if taken := set(dims) & {"component", *variables}:
        raise ValueError(f"to_xarray needs the name {taken.pop()!r}, which a mode has: rename that")
    coords = {
        dim: as_coordinate(dim, labels, mode)
        for mode, dim in enumerate(dims)
        if labels.coordinates[mode] is not None
    }
    return xarray.Dataset(variables, coords | {"component": np.arange(len(weights))})


def describe_modes(labels: Labels, shape: Sequence[Any]) -> str:
    pairs = zip(labels.dims or [""] * len(shape), shape, strict=True)
    return " × ".join(f"{size} {name}".strip() for name, size in pairs)


def describe_outcome(fit: Any, measure: str) -> list[str]:
    """How well a fit explains the data, and how it ended."""
    quality = (
        f"It explains {fit.explained_variance:.3%} of the {measure}, with a relative error of "
        f"{fit.rel_error:#.4g}."
    )
    verdict = "It converged" if fit.converged else "It did NOT converge"
    ending = f"{verdict}: {fit.stop_reason}."
    if fit.n_starts > 1:
        ending += f" {fit.n_agreeing} of {fit.n_starts} starts found these components."
    return [quality, ending]


def summary_page(
    weights: Array, factors: Sequence[Array], labels: Labels, account: Sequence[str]
) -> Page:
    """The `account` of a fit, and a table of each component's size, share and peaks."""
    rows, log_sizes = directions_and_log_norms(weights, list(factors))
    is_live = np.isfinite(log_sizes)
    shares = np.zeros(len(weights))
    if np.isfinite(log_sizes.max()):
        # Relative to the largest component, so that no square overflows.
        squares = np.exp(2 * (log_sizes - log_sizes.max()))
        shares = squares / squares.sum()
    cells = []
    for r in range(len(weights)):
        size = f"{np.exp(log_sizes[r]):#.4g}".rstrip(".")
        peaks = [
            label_text(labels, mode, int(np.abs(own[r]).argmax())) if is_live[r] else "-"
            for mode, own in enumerate(rows)
        ]
        cells.append([str(r), size, f"{shares[r]:.1%}", *peaks])
    names = labels.dims or [f"mode {mode}" for mode in range(len(factors))]
    note = (
        "The share is that of the sum of the squared sizes. A peak is the place of the largest "
        "loading in a mode."
    )
    header = ["component", "size", "share", *(f"peak in {name}" for name in names)]
    return Page(header, cells, account, [note], len(factors))
