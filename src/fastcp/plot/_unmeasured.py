"""Where on a map no sample was measured."""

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
# The indices of the first mode that one pass over the data serves.
_BATCH = 64


@serial_blas
def unmeasured(Y: Any, model: CPModel, pair: Sequence[int]) -> Array:
    """Flags over a pair of modes, of the places at which every entry of `Y` is missing."""
    first, second = pair
    # The data may have other samples than the model, such as some that were left out of the fit.
    samples = next((mode for mode in range(len(model.shape)) if mode not in pair), None)
    data = open_data(gather_for(model._target(samples), "data", Y)).read()
    flags = np.zeros((data.shape[first], data.shape[second]), bool)
    if not data.masked:
        return flags

    # The products of the mask with unit vectors count the observed entries, for any storage.
    ones = [np.ones((1, size), data.dtype) for size in data.shape]
    for start in range(0, len(flags), _BATCH):
        count = min(_BATCH, len(flags) - start)
        rows = [np.ones((count, size), data.dtype) for size in data.shape]
        rows[first] = np.eye(count, len(flags), start, data.dtype)
        flags[start : start + count] = data.model_products(ones, rows)[second].real < 0.5
    return flags


def draw_veil(axes: Axes, across: ModeAxis, up: ModeAxis, flags: Array) -> None:
    """Cover the flagged places of a map, without changing its limits."""
    from matplotlib.colors import ListedColormap

    limits = {"xlim": axes.get_xlim(), "ylim": axes.get_ylim()}
    flags = flags[np.ix_(across.order, up.order)].T
    axes.pcolormesh(
        across.positions,
        up.positions,
        np.ma.masked_array(np.ones(flags.shape), ~flags),
        cmap=ListedColormap([VEIL["color"]]),
        alpha=VEIL["alpha"],
        shading="nearest",
        rasterized=True,
    )
    axes.set(**limits)
