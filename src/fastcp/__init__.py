"""Fast CP (CANDECOMP/PARAFAC) decomposition of dense tensors."""

from . import plot
from ._analysis.diagnostics import core_consistency, explained_variance, leverage, slice_residuals
from ._analysis.select_rank import select_rank
from ._analysis.similarity import factor_match_score
from ._analysis.split_half import split_half
from ._core.plan import plan
from ._files.loading import load_model, load_tensor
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
    "core_consistency",
    "cp",
    "cp_als",
    "cp_gd",
    "cp_gradient",
    "cp_lbfgs",
    "cp_lm",
    "cp_ntf",
    "explained_variance",
    "factor_match_score",
    "leverage",
    "load_model",
    "load_tensor",
    "mttkrp",
    "mttkrp_all",
    "mttkrp_sweep",
    "plan",
    "plot",
    "select_rank",
    "slice_residuals",
    "split_half",
    "use_kernel",
    "use_workspace",
]
