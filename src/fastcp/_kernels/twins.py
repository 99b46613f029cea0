"""The kernels that are objects: the statement in NumPy, or its compiled twin where that serves."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from .choice import uses_compiled
from .lists import ListKernel
from .updates import Steps, numpy_steps


def steps_for(policy: str, dtype: np.dtype[Any], rank: int) -> Steps:
    """The small steps for factors of this type and rank, for use by one thread."""
    if not uses_compiled(policy, dtype):
        return numpy_steps
    return _compiled_updates().CompiledSteps(rank)


@cache
def _compiled_updates() -> Any:
    from .compiled import updates

    return updates


def list_kernel(policy: str, dtype: np.dtype[Any], index_type: np.dtype[Any]) -> ListKernel:
    if index_type == np.int32 and uses_compiled(policy, dtype):
        from .compiled.lists import CompiledLists

        return CompiledLists()
    return ListKernel()
