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
    # The form that honours the settings.
    method: Method
    source: Source
    # The highest, if several are fitted.
    rank: int
    settings: Settings
    labels: dict[str, Any]

    def read(self) -> Data:
        """The caller holds `serial_blas`."""
        data = self.source.read()
        _check_workspace(self, data.masked)
        return data


def check_request(
    method: Method, Y: Any, rank: Any, options: Mapping[str, Any], refitted: CPModel | None = None
) -> Request:
    """A model that is `refitted` is the start, and must be one of these very data."""
    given = Y, options.get("mask"), options.get("entry_weights")
    if refitted is None:
        inputs = gather(*given)
    else:
        inputs, options = gather_for(refitted._target(), "Y", *given), {**options, "init": refitted}
    source, rank = open_data(inputs), check_integer("rank", rank, 1)
    labels = inputs.labels if refitted is None else refitted._labels.filled_from(inputs.labels)
    settings = check_options(options, source, rank, labels)
    method = method.for_settings(settings, len(source.shape))
    request = Request(method, source, rank, settings, labels.keywords())
    _check_workspace(request, masked=False)
    return request


def _check_workspace(request: Request, masked: bool) -> None:
    method, shape, rank = request.method, request.source.shape, request.rank
    n_starts = request.settings.n_starts or 1
    squares = rank * (
        3 * sum(shape) if masked or method.needs != "normal_equations" else len(shape) ** 2 // 2 + 6
    )
    entries = n_starts * rank * (method.copies * sum(shape) + squares)
    starts = f" with n_starts={n_starts}" if n_starts > 1 else ""
    check_memory(f"rank {rank}{starts} for shape {format_shape(shape)}", 8 * entries)
