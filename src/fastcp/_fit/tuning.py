"""Every constant that sets the policy of a fit, in one table.

`benchmarks/ablations.py` switches each mechanism off in turn through `tuned`. Times are nominal:
`costs.py` counts operations and never reads a clock, so a fit can be repeated exactly.
"""

from __future__ import annotations

from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

from .._utils.context import set_within


@dataclass(frozen=True)
class Tuning:
    """The constants, by stage. A share is a fraction of the objective, unless stated otherwise.

    The *size* of a model is the sum of its components' squared norms over its own squared norm.
    """

    # Compress

    # A tensor with up to this many entries is searched as it is.
    max_uncompressed_size: float = 2**13
    # A sweep over a core of this many entries costs little more than its calls into NumPy.
    cheap_core_size: int = 2**16
    # A core must be this many times smaller than the tensor.
    min_compression: int = 4
    # Up to this share of the entries may be imputed to make a core.
    max_imputed_share: float = 0.4
    # Holes are not imputed if a rough fit puts this many times their share of the sum of squares
    # into them, since they then hide a peak. The folds of a cross-validation have the second limit.
    max_hidden_energy: float = 3.0
    max_hidden_energy_in_fold: float = 40.0
    # Whether wholly missing fibres stay missing in the core. If not, such data are not compressed.
    keeps_absent_fibres: bool = True
    # Steps of orthogonal iteration from the whole unfoldings, for data whose weakest component
    # is near the noise. With 0, the sketched subspaces are always used.
    weak_direction_steps: int = 3

    # Search

    # The maximum number of starts that run at once. More would only wait longer for the slowest.
    max_running: int = 16
    # The number of components, over all running starts, beyond which a pass over the tensor is
    # compute-bound, so that batching more starts saves nothing.
    max_columns: int = 128
    # New starts are drawn until `enough_agreeing` of them have reached the best objective, or until
    # `starts_per_component` × rank have been tried.
    enough_agreeing: int = 3
    starts_per_component: int = 8
    # The best model is varied until each component has been replaced this often without a gain.
    variation_rounds: int = 3
    # If all starts of the first batch agree, the search ends provided that the norm of each
    # component is this many times that of the residual, which then cannot hide a better component.
    clear_component: float = 3.0
    # The number of sweeps that a start gets even when the budget is spent.
    min_sweeps: int = 64
    # The budget of a search: nominal seconds, or this many sweeps of the tensor if that is more.
    search_seconds: float = 0.3
    search_sweeps: int = 100
    # While the best model cancels, the search ends when `cancelling_budget`, a fraction of its
    # budget, has passed without a relative gain of `large_gain`. Another degenerate model would be
    # no better an answer.
    cancelling_budget: float = 0.2
    large_gain: float = 5e-3
    # If the best model cancels, whether a close runner-up that does not is finished too.
    keeps_sound_runner_up: bool = True
    # Under weights or another loss, a tensor gets `max_loss_starts` starts if entries × rank is at
    # most `cheap_loss_work`. A larger one gets fewer.
    max_loss_starts: int = 12
    cheap_loss_work: int = 2**20
    # The maximum number of rounds of fitting spare components and pruning them.
    pruning_rounds: int = 6
    # Sparse counts with fewer than `min_counts_per_loading` listed entries for each entry of the
    # factors are searched by multiplicative updates. If the factors have more than
    # `max_lbfgs_loadings` entries, those updates replace L-BFGS in the finish too.
    min_counts_per_loading: int = 2
    max_lbfgs_loadings: int = 2**14

    # Race

    # Drop a start that cannot catch up with the best in this many iterations at its present rate.
    # Starts under another loss have been fitted by least squares already, and get fewer.
    patience: int = 300
    loss_patience: int = 20
    # Objectives that differ by less than this share may belong to one minimum.
    close_objective: float = 1e-3
    # Two stopped models are the same if every component has a congruence above `same_cosine` with
    # its match. A start that is still running must exceed `duplicate_cosine`.
    same_cosine: float = 0.95
    duplicate_cosine: float = 0.995
    # The tolerance of a fit that only prepares another.
    rough_tol: float = 1e-5

    # Finish

    # Rates of progress are measured over this many iterations.
    window: int = 8
    # Sweeps give way to Newton steps when they have cost as much as this many Newton steps.
    sweeps_in_newton_steps: float = 2.5
    # A fit has converged when a Newton step changes no column by this fraction of its norm.
    last_step: float = 3e-3
    # Without Newton steps, a fit has converged when no column changes by this fraction of its norm
    # in an iteration.
    max_change: float = 1e-5
    # The budget of Newton's steps: nominal seconds, or this many gradients if that is more.
    finish_seconds: float = 1.0
    finish_gradients: int = 200
    max_newton_steps: int = 80
    # Below this relative error a fit counts as converged, however ill-conditioned it is.
    nearly_exact: float = 1e-7

    # Cancelling components

    # A component cancels if its cosine with the sum of some others is below this.
    cancelling_cosine: float = -0.85
    # A model also cancels if its size exceeds this. It is then called oversized.
    max_size: float = 10.0
    # Progress has become slow when a window of iterations gains less than this share.
    slow_gain: float = 3e-4

    # Ridge. Its strength is given as a shrinkage: the fraction by which it shrinks a component.

    # For components that cancel, the shrinkage falls from `first_shrinkage` to `last_shrinkage`
    # times the squared relative error. It is divided by `shrinkage_factor` after each stage.
    first_shrinkage: float = 0.1
    last_shrinkage: float = 0.003
    shrinkage_factor: float = 10**0.5
    # A stage ends when a window of iterations gains less than this share, or at the limit below.
    stage_gain: float = 5e-4
    max_stage_iterations: int = 64
    # The finish under the last ridge ends when a window of iterations gains less than this share.
    bounded_gain: float = 1.5e-4
    # The maximum shrinkage of any stage. A stronger ridge could remove a component.
    max_shrinkage: float = 0.03
    # A ridge is affordable if it raises the error by less than this fraction. Such a ridge stops
    # falling when the size reaches half of `max_size`. Under a costlier one the search is repeated,
    # if `repeats_search` is set.
    affordable_error: float = 0.005
    repeats_search: bool = True
    # To keep the size near `max_size`, the error may rise by this share.
    tolerable_error: float = 0.25
    # A model whose size grew by less than this factor in the last stage may need no ridge at all.
    settled_growth: float = 1.1
    # A ridge is added for missing data if `undetermined_fraction_for_ridge` of a component rests on
    # undetermined loadings, or if the variance of the model in the holes is `uncertainty_for_ridge`
    # times that of the noise. The first is below the limit for a warning, since this ridge is
    # cheap.
    undetermined_fraction_for_ridge: float = 0.03
    uncertainty_for_ridge: float = 0.25


_DEFAULT = Tuning()
_current = ContextVar("tuning", default=_DEFAULT)


def tuning() -> Tuning:
    """The constants in force."""
    return _current.get()


def tuned(**changes: Any) -> AbstractContextManager[None]:
    """Change some constants inside a ``with`` block, for a benchmark or a test."""
    return set_within(_current, replace(tuning(), **changes))
