"""Fast CP (CANDECOMP/PARAFAC) decomposition of dense and sparse tensors."""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from . import array_api as array_api
    from . import constraints, losses, plot
    from . import estimator as estimator
    from ._analysis.cross_validate import cross_validate
    from ._analysis.diagnostics import (
        core_consistency,
        explained_variance,
        leverage,
        slice_residuals,
    )
    from ._analysis.outlier_report import OutlierReport
    from ._analysis.outliers import find_outliers
    from ._analysis.rank_report import RankReport
    from ._analysis.resample import resample
    from ._analysis.resamples import Resamples
    from ._analysis.select_rank import select_rank
    from ._analysis.similarity import ComponentMatch, factor_match_score, match_components
    from ._analysis.split_half import SplitHalf, split_half
    from ._analysis.validation_report import CrossValidation
    from ._config import show_config
    from ._core.plan import Plan, plan
    from ._coupled.result import CoupledResult
    from ._coupled.solver import cp_coupled
    from ._files.loading import load_model, load_tensor
    from ._gradients.mttkrp import mttkrp, mttkrp_all, mttkrp_sweep
    from ._inputs.sparse_tensor import SparseTensor
    from ._kernels.choice import use_kernel
    from ._methods.als import cp_als
    from ._methods.cp import cp
    from ._methods.gd import cp_gd
    from ._methods.lbfgs import cp_lbfgs
    from ._methods.lm import cp_lm
    from ._methods.ntf import cp_ntf
    from ._model.model import CPModel
    from ._model.result import CPResult
    from ._parafac2.result import Parafac2Result
    from ._parafac2.solver import parafac2
    from ._preparation.long_table import from_table
    from ._preparation.preprocess import preprocess
    from ._preparation.preprocessing import Preprocessing
    from ._storage.workspace import use_workspace
    from ._utils.warnings import ConvergenceWarning, DataWarning, DegeneracyWarning
    from .losses._gradient import cp_gradient

__version__ = "0.3.0"

__all__ = [
    "CPModel",
    "CPResult",
    "ComponentMatch",
    "ConvergenceWarning",
    "CoupledResult",
    "CrossValidation",
    "DataWarning",
    "DegeneracyWarning",
    "OutlierReport",
    "Parafac2Result",
    "Plan",
    "Preprocessing",
    "RankReport",
    "Resamples",
    "SparseTensor",
    "SplitHalf",
    "constraints",
    "core_consistency",
    "cp",
    "cp_als",
    "cp_coupled",
    "cp_gd",
    "cp_gradient",
    "cp_lbfgs",
    "cp_lm",
    "cp_ntf",
    "cross_validate",
    "explained_variance",
    "factor_match_score",
    "find_outliers",
    "from_table",
    "leverage",
    "load_model",
    "load_tensor",
    "losses",
    "match_components",
    "mttkrp",
    "mttkrp_all",
    "mttkrp_sweep",
    "parafac2",
    "plan",
    "plot",
    "preprocess",
    "resample",
    "select_rank",
    "show_config",
    "slice_residuals",
    "split_half",
    "use_kernel",
    "use_workspace",
]

# Each name is loaded on first use, so that importing fastcp costs next to nothing.
_HOMES = {
    "CPModel": "._model.model",
    "CPResult": "._model.result",
    "ComponentMatch": "._analysis.similarity",
    "ConvergenceWarning": "._utils.warnings",
    "CoupledResult": "._coupled.result",
    "CrossValidation": "._analysis.validation_report",
    "DataWarning": "._utils.warnings",
    "DegeneracyWarning": "._utils.warnings",
    "OutlierReport": "._analysis.outlier_report",
    "Parafac2Result": "._parafac2.result",
    "Plan": "._core.plan",
    "Preprocessing": "._preparation.preprocessing",
    "RankReport": "._analysis.rank_report",
    "Resamples": "._analysis.resamples",
    "SparseTensor": "._inputs.sparse_tensor",
    "SplitHalf": "._analysis.split_half",
    "core_consistency": "._analysis.diagnostics",
    "cp": "._methods.cp",
    "cp_als": "._methods.als",
    "cp_coupled": "._coupled.solver",
    "cp_gd": "._methods.gd",
    "cp_gradient": ".losses._gradient",
    "cp_lbfgs": "._methods.lbfgs",
    "cp_lm": "._methods.lm",
    "cp_ntf": "._methods.ntf",
    "cross_validate": "._analysis.cross_validate",
    "explained_variance": "._analysis.diagnostics",
    "factor_match_score": "._analysis.similarity",
    "find_outliers": "._analysis.outliers",
    "from_table": "._preparation.long_table",
    "leverage": "._analysis.diagnostics",
    "load_model": "._files.loading",
    "load_tensor": "._files.loading",
    "match_components": "._analysis.similarity",
    "mttkrp": "._gradients.mttkrp",
    "mttkrp_all": "._gradients.mttkrp",
    "mttkrp_sweep": "._gradients.mttkrp",
    "parafac2": "._parafac2.solver",
    "plan": "._core.plan",
    "preprocess": "._preparation.preprocess",
    "resample": "._analysis.resample",
    "select_rank": "._analysis.select_rank",
    "show_config": "._config",
    "slice_residuals": "._analysis.diagnostics",
    "split_half": "._analysis.split_half",
    "use_kernel": "._kernels.choice",
    "use_workspace": "._storage.workspace",
}


def __dir__() -> list[str]:
    return sorted({*(name for name in globals() if name.startswith("_")), *__all__})


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("array_api", "constraints", "estimator", "losses", "plot"):
            return _importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'fastcp' has no attribute {name!r}")
        globals()[name] = getattr(_importlib.import_module(_HOMES[name], __name__), name)
        return globals()[name]
