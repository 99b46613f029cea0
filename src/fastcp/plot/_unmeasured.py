"""The cells of a map in which no sample was measured, and the grey veil that marks them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._gradients.source import open_data
from .._inputs.operands import gather_for
from .._model.model import CPModel
from .._threads.blas_hold import serial_blas
from .._utils.types import Array
from ._axis import ModeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The veil lets the component show through, since a peak under it is what the user looks for.
VEIL: dict[str, Any] = {"color": "0.85", "alpha": 0.7}
# How many indices of the horizontal mode are handled in one pass over the data.
_BATCH = 64


@serial_blas
def unmeasured(Y: Any, model: CPModel, pair: Sequence[int]) -> Array:
    """A boolean I × J array over a `pair` of modes, True where all entries of `Y` are missing."""
    first, second = pair
    # The first mode outside the pair is taken to be that of the samples. The data may have other
    # samples than the model, such as some that were left out of the fit.
    samples = next((mode for mode in range(len(model.shape)) if mode not in pair), None)
    inputs = gather_for(model._target(samples), "data", Y)
    data = open_data(inputs).read()
    is_unmeasured = np.zeros((data.shape[first], data.shape[second]), bool)
    if not data.masked:
        return is_unmeasured

    # `model_products` of an all-ones model is the MTTKRP of the mask, which every storage offers.
    # With unit vectors in mode `first` and ones elsewhere, it counts each cell's observed entries.
    ones = [np.ones((1, size), data.dtype) for size in data.shape]
    for start in range(0, len(is_unmeasured), _BATCH):
        count = min(_BATCH, len(is_unmeasured) - start)
        rows = [np.ones((count, size), data.dtype) for size in data.shape]
        rows[first] = np.eye(count, len(is_unmeasured), start, data.dtype)
        n_observed = data.model_products(ones, rows)[second].real
        is_unmeasured[start : start + count] = n_observed < 0.5
    return is_unmeasured


def draw_veil(axes: Axes, x_axis: ModeAxis, y_axis: ModeAxis, is_unmeasured: Array) -> None:
    """Cover the flagged places of a map, without changing its limits."""
    from matplotlib.colors import ListedColormap

    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    is_unmeasured = is_unmeasured[np.ix_(x_axis.order, y_axis.order)].T
    axes.pcolormesh(
        x_axis.positions,
        y_axis.positions,
        np.ma.masked_array(np.ones(is_unmeasured.shape), ~is_unmeasured),
        cmap=ListedColormap([VEIL["color"]]),
        alpha=VEIL["alpha"],
        shading="nearest",
        rasterized=True,
    )
    axes.set(**limits)
