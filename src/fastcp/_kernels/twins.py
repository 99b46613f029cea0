"""The choice between a class of NumPy steps and its compiled twin, which is a subclass of it."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from .choice import uses_compiled
from .lists import ListKernel
from .updates import Steps, numpy_steps


def steps_for(policy: str, dtype: np.dtype[Any], rank: int) -> Steps:
    """The `Steps` for factors of this dtype and rank.

    Compiled steps own scratch memory, so only one thread may use the result.
    """
    if not uses_compiled(policy, dtype):
        return numpy_steps
    return _compiled_updates().CompiledSteps(rank)


@cache
def _compiled_updates() -> Any:
    from .compiled import updates

    return updates


def list_kernel(policy: str, dtype: np.dtype[Any], index_type: np.dtype[Any]) -> ListKernel:
    """The `ListKernel` for values and indices of these dtypes."""
    if index_type == np.int32 and uses_compiled(policy, dtype):
        from .compiled.lists import CompiledLists

        return CompiledLists()
    return ListKernel()
