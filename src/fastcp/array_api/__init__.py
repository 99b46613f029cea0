"""The paper's algorithms on any array library: NumPy, PyTorch, JAX and others.

Arrays that follow the array API standard go in, and arrays of the same library, device and
precision come out. Leading axes are a batch. The package shares no arithmetic with the rest of
fastcp, so it also serves as a reference for it.

To read it, start with `_algorithm`, which is Algorithm 2. `_products` makes that public, and
`_updates`, `_problem`, `_iteration` and `_solvers` build ALS and multiplicative updates on it.
"""

from ._fit import Fit
from ._products import mttkrp_all, mttkrp_sweep, squared_error
from ._solvers import cp_als, cp_ntf

__all__ = ["Fit", "cp_als", "cp_ntf", "mttkrp_all", "mttkrp_sweep", "squared_error"]
