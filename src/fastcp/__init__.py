"""Fast CP (CANDECOMP/PARAFAC) decomposition of dense tensors."""

from ._core.plan import plan
from ._gradients.gradient import cp_gradient
from ._gradients.mttkrp import mttkrp, mttkrp_all, mttkrp_sweep
from ._kernels.choice import use_kernel
from ._model.model import CPModel
from ._model.result import CPResult
from ._solvers.als import cp_als
from ._solvers.auto import cp
from ._solvers.gd import cp_gd
from ._solvers.lbfgs import cp_lbfgs
from ._solvers.lm import cp_lm
from ._solvers.ntf import cp_ntf
from ._storage.workspace import use_workspace
from ._warnings import ConvergenceWarning, DataWarning, DegeneracyWarning

__version__ = "0.1.0"

__all__ = [
    "CPModel",
    "CPResult",
    "ConvergenceWarning",
    "DataWarning",
    "DegeneracyWarning",
    "cp",
    "cp_als",
    "cp_gd",
    "cp_gradient",
    "cp_lbfgs",
    "cp_lm",
    "cp_ntf",
    "mttkrp",
    "mttkrp_all",
    "mttkrp_sweep",
    "plan",
    "use_kernel",
    "use_workspace",
]
