"""A call's data and options, checked before any entry is read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from .._gradients.data import Data, Source
from .._gradients.source import open_data
from .._inputs.operands import gather, gather_for
from .._model.model import CPModel
from .._utils.sizes import check_memory
from .._utils.validate import check_integer, format_shape
from .method import Method
from .settings import Settings, check_options


class Request(NamedTuple):
    """A checked call, whose data have not yet been read."""

    # The variant of the method that supports the settings.
    method: Method
    source: Source
    # The highest rank, if several are fitted.
    rank: int
    settings: Settings
    # The `dims` and `coords` of the result.
    labels: dict[str, Any]

    def read(self) -> Data:
        """Open the data, and check the memory again for their holes. Call under `serial_blas`."""
        data = self.source.read()
        _check_workspace(self, data.masked)
        return data


def check_request(
    method: Method, Y: Any, rank: Any, options: Mapping[str, Any], refitted: CPModel | None = None
) -> Request:
    """Check the arguments of a solver, without reading the entries of `Y`.

    If `refitted` is given, that model is the start, and `Y` must be the data it was fitted to.
    """
    mask = options.get("mask")
    entry_weights = options.get("entry_weights")
    if refitted is None:
        inputs = gather(Y, mask, entry_weights)
        labels = inputs.labels
    else:
        inputs = gather_for(refitted._target(), "Y", Y, mask, entry_weights)
        labels = refitted._labels.filled_from(inputs.labels)
        options = {**options, "init": refitted}
    source = open_data(inputs)
    rank = check_integer("rank", rank, 1)
    settings = check_options(options, source, rank, labels)
    method = method.for_settings(settings, len(source.shape))
    request = Request(method, source, rank, settings, labels.keywords())
    _check_workspace(request, masked=False)
    return request


def _check_workspace(request: Request, masked: bool) -> None:
    """Refuse a fit whose factors and Gram matrices would not fit in memory."""
    method = request.method
    shape = request.source.shape
    rank = request.rank
    n_starts = request.settings.n_starts or 1
    if masked or method.needs != "normal_equations":
        # Every index of every mode has its own R × R matrices.
        n_matrices = 3 * sum(shape)
    else:
        n_matrices = len(shape) ** 2 // 2 + 6
    factor_entries = method.copies * rank * sum(shape)
    entries = n_starts * (factor_entries + n_matrices * rank**2)
    starts = f" with n_starts={n_starts}" if n_starts > 1 else ""
    check_memory(f"rank {rank}{starts} for shape {format_shape(shape)}", 8 * entries)
