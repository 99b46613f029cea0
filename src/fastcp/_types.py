"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Shape: TypeAlias = tuple[int, ...]
Modes: TypeAlias = tuple[int, ...]
# One slice per axis, each with an explicit start and stop.
Box: TypeAlias = tuple[slice, ...]
