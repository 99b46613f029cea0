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
    weights: Array, factors: Sequence[Array], weight_mode: int, scale: str
) -> list[Array]:
    """The I × R factors of an equal model whose weights and norms are absorbed in `weight_mode`.

    The columns of the other modes have norm 1 if `scale` is "norm", and a peak of 1 if it is "max".
    """
    rows, norms = unit_factors(factors, double_type(np.result_type(weights, *factors)))
    sizes = weights * np.prod(norms, axis=0)
    for mode, factor in enumerate(rows):
        if scale == "max" and mode != weight_mode:
            peaks = factor[np.arange(len(factor)), np.abs(factor).argmax(axis=1)]
            rows[mode] = factor / np.where(peaks == 0, 1, peaks)[:, None]
            sizes = sizes * peaks
    rows[weight_mode] = rows[weight_mode] * sizes[:, None]
    return [factor.T for factor in rows]


def keys_of(labels: Labels) -> list[Any]:
    """The names of the modes, or their numbers if the names are absent or not unique."""
    dims = labels.dims or ()
    n_modes = len(labels.names)
    if len(set(dims)) == n_modes:
        return list(dims)
    return list(range(n_modes))


def as_frames(factors: Sequence[Array], labels: Labels) -> dict[Any, Any]:
    """A DataFrame for each factor, under its key from `keys_of`."""
    frames = {}
    for mode, (key, factor) in enumerate(zip(keys_of(labels), factors, strict=True)):
        frames[key] = factor_frame(factor, as_index(labels, mode, len(factor)))
    return frames


def as_dataset(weights: Array, factors: Sequence[Array], labels: Labels) -> Any:
    """The Dataset of `CPModel.to_xarray`, with copies of the weights and the factors."""
    xarray = required("xarray", "to_xarray")
    dims = [key if isinstance(key, str) else default_name(key) for key in keys_of(labels)]
    variables: dict[str, Any] = {"weights": (("component",), weights.copy())}
    for mode, (dim, factor) in enumerate(zip(dims, factors, strict=True)):
        variables[f"factor_{mode}"] = ((dim, "component"), factor.copy())
    taken = set(dims) & {"component", *variables}
    if taken:
        raise ValueError(f"to_xarray needs the name {taken.pop()!r}, which a mode has: rename that")
    coords = {
        dim: as_coordinate(dim, labels, mode)
        for mode, dim in enumerate(dims)
        if labels.coordinates[mode] is not None
    }
    return xarray.Dataset(variables, coords | {"component": np.arange(len(weights))})


def describe_modes(labels: Labels, shape: Sequence[Any]) -> str:
    """The sizes of the modes with their names, as in "5 sample × 201 emission"."""
    pairs = zip(labels.dims or [""] * len(shape), shape, strict=True)
    return " × ".join(f"{size} {name}".strip() for name, size in pairs)


def describe_outcome(fit: Any, measure: str) -> list[str]:
    """Two lines of a summary: how much of the `measure` a fit explains, and how the fit ended."""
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
    """A model's summary: the sentences of `account`, and each component's norm, share and peaks."""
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
        peaks = ["-"] * len(rows)
        if is_live[r]:
            peak_indices = [int(np.abs(factor[r]).argmax()) for factor in rows]
            peaks = [label_text(labels, mode, index) for mode, index in enumerate(peak_indices)]
        cells.append([str(r), size, f"{shares[r]:.1%}", *peaks])
    names = labels.dims or [f"mode {mode}" for mode in range(len(factors))]
    note = (
        "A size is a component's norm, and a share is its square divided by the sum of all such "
        "squares. A peak is the place of the largest loading in a mode."
    )
    header = ["component", "size", "share", *(f"peak in {name}" for name in names)]
    return Page(header, cells, before=account, after=[note], n_words=len(factors))
