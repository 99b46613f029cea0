"""Type aliases shared by every layer."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Shape: TypeAlias = tuple[int, ...]
Modes: TypeAlias = tuple[int, ...]
# One slice per axis, each with an explicit start and stop.
Box: TypeAlias = tuple[slice, ...]
# One R × I matrix for each mode, such as the factors of a model inside the library.
Rows: TypeAlias = Sequence[Array]
# The same, where they must be a list: to be sliced and joined, or to have one replaced.
RowList: TypeAlias = list[Array]
