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
    """A share is relative to the present objective, unless its comment says otherwise."""

    # Compress

    # A tensor with up to this many entries is searched as it is.
    max_uncompressed_size: float = 2**13
    # A sweep over a core of this many entries costs little more than its calls into NumPy.
    cheap_core_size: int = 2**16
    # A core must be this many times smaller than the tensor.
    min_compression: int = 4
    # Up to this share of the entries may be imputed to make a core.
    max_imputed_share: float = 0.4
    # Holes hide a peak, and are not imputed, if a rough fit puts this many times their share of
    # the sum of squares there. The many fits of a cross-validation accept a rougher core.
    max_hidden_energy: float = 3.0
    max_hidden_energy_in_fold: float = 40.0
    # Whether a core keeps whole absent fibres as holes. If not, such data are not compressed.
    keeps_absent_fibres: bool = True
    # Steps of orthogonal iteration from the whole unfoldings, for data whose weakest component
    # is near the noise. With 0, the sketched subspaces are always used.
    weak_direction_steps: int = 3

    # Search

    # Starts that run side by side. More would only wait longer for the slowest of them.
    max_running: int = 16
    # Components side by side, beyond which a pass is bound by arithmetic and gains no more.
    max_columns: int = 128
    # New starts are drawn until this many agree, or until there are so many for each component.
    enough_agreeing: int = 3
    starts_per_component: int = 8
    # The best model is varied until each component has been replaced this often in vain.
    variation_rounds: int = 3
    # A first batch that all agree ends the search, if each component is this many times as large
    # as the residual, which then holds no rival to it.
    clear_component: float = 3.0
    # The sweeps that a start gets even when the budget is spent.
    min_sweeps: int = 64
    # The budget of a search: nominal seconds, or this many sweeps of the tensor if that is more.
    search_seconds: float = 0.3
    search_sweeps: int = 100
    # While the best model cancels, the search ends when this share of the budget has passed
    # without a gain of the second share. Other ways to cancel give no better answer.
    cancelling_budget: float = 0.2
    large_gain: float = 5e-3
    # Whether a sound model that is a close second to one that cancels is finished too.
    keeps_sound_runner_up: bool = True
    # Under weights or another loss: the most starts, which a tensor gets up to this many
    # entries × rank. A larger one gets fewer.
    max_loss_starts: int = 12
    cheap_loss_work: int = 2**20
    # The most rounds of fitting spare components and pruning them.
    pruning_rounds: int = 6
    # A list of counts with fewer entries for each loading is searched by multiplicative updates,
    # and with more loadings than the second number it is finished by them too.
    min_counts_per_loading: int = 2
    max_lbfgs_loadings: int = 2**14

    # Race

    # Drop a start that cannot catch up with the best in this many iterations at its present rate.
    # Starts under another loss have been fitted by least squares already, and get fewer.
    patience: int = 300
    loss_patience: int = 20
    # Objectives that differ by less than this share may belong to one minimum.
    close_objective: float = 1e-3
    # The cosine above which two models have the same components, once they have stopped, and
    # the stricter one for a start that is still moving.
    same_cosine: float = 0.95
    duplicate_cosine: float = 0.995
    # The tolerance of a fit that only prepares another.
    rough_tol: float = 1e-5

    # Finish

    # Rates of progress are measured over this many iterations.
    window: int = 8
    # Sweeps go on until they have cost as much as this many of Newton's steps.
    sweeps_in_newton_steps: float = 2.5
    # A Newton step that changes no column by this share of its length leaves far less to go.
    last_step: float = 3e-3
    # Without Newton's steps, no column may change by more than this share in an iteration.
    max_change: float = 1e-5
    # The budget of Newton's steps: nominal seconds, or this many gradients if that is more.
    finish_seconds: float = 1.0
    finish_gradients: int = 200
    max_newton_steps: int = 80
    # Below this relative error, even the flattest valley leaves no room to move.
    nearly_exact: float = 1e-7

    # Cancelling components

    # A component cancels if its cosine with the sum of some others is below this.
    cancelling_cosine: float = -0.85
    # A model also cancels if its components' squared norms add up to this many times its own.
    max_size: float = 10.0
    # Progress has become slow when a window of iterations gains less than this share.
    slow_gain: float = 3e-4

    # Ridge. Its strength is given as the share by which it shrinks a typical component.

    # For components that cancel, the shrinkage falls from the first multiple of the squared
    # relative error to the second, by the third factor after each stage.
    first_shrinkage: float = 0.1
    last_shrinkage: float = 0.003
    shrinkage_factor: float = 10**0.5
    # A stage ends when a window of iterations gains less than this share, or after so many.
    stage_gain: float = 5e-4
    max_stage_iterations: int = 64
    # The same share for the finish under the last ridge.
    bounded_gain: float = 1.5e-4
    # No stage shrinks by more than this, lest it remove a component.
    max_shrinkage: float = 0.03
    # A ridge that raises the error by less than this share is affordable. The ridge then stops
    # falling at half of `max_size`. If it costs more, the search may be repeated under it.
    affordable_error: float = 0.005
    repeats_search: bool = True
    # To keep the size near `max_size`, the error may rise by this share.
    tolerable_error: float = 0.25
    # A model whose size grew by less than this factor in the last stage may need no ridge at all.
    settled_growth: float = 1.1
    # A ridge for holes costs so little that it is added at a lower open share than is warned of,
    # or if the model's variance in the holes is this share of the noise's.
    open_share_for_ridge: float = 0.03
    uncertainty_for_ridge: float = 0.25


_DEFAULT = Tuning()
_current = ContextVar("tuning", default=_DEFAULT)


def tuning() -> Tuning:
    """The constants in force."""
    return _current.get()


def tuned(**changes: Any) -> AbstractContextManager[None]:
    """Change some constants inside a ``with`` block, for a benchmark or a test."""
    return set_within(_current, replace(tuning(), **changes))
