"""The placeholder in a loaded model for a loss whose class is not defined."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

from .._utils.types import Array
from ._loss import Loss


class Absent(Loss):
    """Keeps the saved record, so that the model can be saved again, and refuses to be evaluated."""

    record: Mapping[str, Any]

    def __init__(self, record: Mapping[str, Any]) -> None:
        vars(self).update(record=dict(record), name=record["name"])

    def _refuse(self, *_: Any) -> NoReturn:
        raise ValueError(
            f"the loss {self.name!r} of this model could not be loaded. If it is your own, pass "
            "it again, or define its class before loading; if not, upgrade fastcp"
        )

    terms = curvature = least = _refuse

    def predict(self, m: Array) -> Array:
        """The prediction needs no class if the record says that it is m itself."""
        if not self.record.get("predicts_m"):
            self._refuse()
        return m

    def arguments(self) -> dict[str, Any]:
        return {"record": self.record}

    def __str__(self) -> str:
        return f"{self.name}(not loaded)"
