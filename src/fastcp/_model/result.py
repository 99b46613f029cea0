"""The result of a fit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any, Self

from numpy.typing import ArrayLike

from .._inputs.labels import frozen
from .._utils.own_classes import copy_if_own, for_pickle
from .._utils.printing import in_words
from .._utils.types import Array, Modes
from .._utils.validate import format_shape
from ..constraints import Constraint
from ..constraints._option import ByMode, decode_constraints, encode_constraints
from ..constraints._set import Ridge
from ..losses import Loss
from ..losses._option import LossLike, check_loss, from_record, to_record
from .model import CPModel
from .presentation import describe_outcome

# The attributes that a `CPResult` adds to a `CPModel`. Each is a keyword of its constructor too.
DETAILS = (
    "rel_error", "n_iter", "converged", "stop_reason", "history",
    "solver", "route", "n_starts", "n_agreeing", "ridge", "objective", "constraints",
    "loss", "objective_history", "explained_deviance", "fixed_modes",
)  # fmt: skip


class CPResult(CPModel):
    """A `CPModel` with an account of the fit that gave it.

    Attributes
    ----------
    rel_error : float
        ‖Y − Ŷ‖ / ‖Y‖ over the observed entries, for Ŷ = `predict()`, ignoring `entry_weights`.
        It is 0 for data that are all zero.
    n_iter : int
        Iterations of the winning start on the full tensor.
    converged : bool
        Whether the tolerance was met, or the fit is as close as the precision allows. If `cp` was
        called without `tol`, it means that the components have stopped moving.
    stop_reason : str
        Why the solver stopped and, if need be, what to try next.
    history : ndarray
        The relative error after each iteration.
    solver : str
        The name of the function that was called.
    route : tuple of str
        The steps that led to the result: start, compression, algorithm.
    n_starts, n_agreeing : int
        How many starts were tried, and how many (the winner too) found the same components.
    loss : fastcp.losses.Loss
        The loss that was used. It compares equal to its name, as in ``fit.loss == "poisson"``.
    objective : float or None
        What was minimised, in the units of the data: the weighted sum of the loss over the
        observed entries, plus the penalties.
    objective_history : ndarray or None
        The objective after each iteration.
    explained_deviance : float or None
        The share of the loss that the model removes: 0 for the best constant, and 1 for a perfect
        fit. For the squared loss and Huber's, the baseline is the model that is zero everywhere.
    ridge : float or None
        The strength of the penalty ½·ridge·Σ‖A‖² on the factors A that were not fixed.
    fixed_modes : tuple of int or None
        The modes whose factors were given.
    constraints : dict or None
        For each constrained mode, a tuple of its constraints.

    Notes
    -----
    An attribute that can be None is None if the fit was saved by a release that did not record it.
    """

    rel_error: float
    n_iter: int
    converged: bool
    stop_reason: str
    history: Array
    solver: str
    route: tuple[str, ...]
    n_starts: int
    n_agreeing: int
    ridge: float | None
    objective: float | None
    loss: Loss
    objective_history: Array | None
    explained_deviance: float | None
    fixed_modes: Modes | None
    _constraints: ByMode | None

    def __new__(
        cls,
        weights: ArrayLike | None,
        factors: Sequence[ArrayLike],
        *,
        rel_error: float,
        n_iter: int,
        converged: bool,
        stop_reason: str,
        history: ArrayLike,
        solver: str = "",
        route: Sequence[str] = (),
        n_starts: int = 1,
        n_agreeing: int = 1,
        ridge: float | None = None,
        objective: float | None = None,
        constraints: Mapping[int, Sequence[Constraint]] | None = None,
        loss: LossLike = "squared",
        objective_history: ArrayLike | None = None,
        explained_deviance: float | None = None,
        fixed_modes: Sequence[int] | None = None,
        dims: Sequence[str] | None = None,
        coords: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        result = super().__new__(cls, weights, factors, dims=dims, coords=coords)
        if objective_history is not None:
            objective_history = frozen(objective_history, float)
        if constraints is not None:
            constraints = {
                mode: tuple(map(copy_if_own, items)) for mode, items in constraints.items()
            }
        vars(result).update(
            rel_error=float(rel_error),
            n_iter=int(n_iter),
            converged=bool(converged),
            stop_reason=str(stop_reason),
            history=frozen(history, float),
            solver=str(solver),
            route=tuple(map(str, route)),
            n_starts=int(n_starts),
            n_agreeing=int(n_agreeing),
            ridge=None if ridge is None else float(ridge),
            objective=None if objective is None else float(objective),
            loss=copy_if_own(check_loss(loss)),
            objective_history=objective_history,
            explained_deviance=None if explained_deviance is None else float(explained_deviance),
            fixed_modes=None if fixed_modes is None else tuple(map(int, fixed_modes)),
            _constraints=constraints,
        )
        return result

    @property
    def constraints(self) -> ByMode | None:
        return None if self._constraints is None else dict(self._constraints)

    @property
    def explained_variance(self) -> float:
        """The share of the uncentred sum of squares that the model explains, which is at most 1.

        With `entry_weights` or another loss than the squared one it is `explained_deviance`.
        """
        if self.explained_deviance is not None:
            return self.explained_deviance
        return 1 - self.rel_error**2

    def _account(self) -> list[str]:
        names = self.dims or [f"mode {mode}" for mode in range(len(self.shape))]
        terms = [f"the loss {self.loss!r}"]
        if self.ridge:
            terms.append(f"a ridge of {self.ridge:.3g}")
        modes_by_constraint: dict[str, list[str]] = {}
        for mode, items in (self.constraints or {}).items():
            for item in items:
                modes_by_constraint.setdefault(repr(item), []).append(names[mode])
        for constraint, modes in modes_by_constraint.items():
            terms.append(f"{constraint} on {in_words(modes)}")
        for mode in self.fixed_modes or ():
            terms.append(f"{names[mode]} held fixed")
        measure = "sum of squares" if self.loss == "squared" else "deviance"
        # A result does not record its entry weights. Under the squared loss, only they can make the
        # explained variance differ from 1 − rel_error².
        if self.loss == "squared" and abs(1 - self.rel_error**2 - self.explained_variance) > 5e-6:
            terms.append("entry_weights, which the relative error ignores")
            measure = f"weighted {measure}"
        # The reprs of losses and constraints may have long decimals, which are rounded to 4 digits.
        listed = re.sub(r"\d+\.\d{7,}", lambda x: f"{float(x[0]):.4g}", ", with ".join(terms))
        return [
            *super()._account(),
            f"Fitted by {self.solver or 'a solver'} with {listed}.",
            *describe_outcome(self, measure),
        ]

    def _loss(self) -> Loss:
        return self.loss

    def _ridge(self) -> Ridge:
        """The ridge of the fit, on its free modes. There is none if those were not recorded."""
        if not self.ridge or self.fixed_modes is None:
            return Ridge()
        free_modes = tuple(mode for mode in range(len(self.shape)) if mode not in self.fixed_modes)
        return Ridge(self.ridge, free_modes)

    def _keywords(self) -> dict[str, Any]:
        return super()._keywords() | {name: getattr(self, name) for name in DETAILS}

    def __copy__(self) -> CPResult:
        # Unlike a pickle, a copy can keep any function of a Custom loss.
        return type(self)(self.weights, self.factors, **self._keywords())

    def __deepcopy__(self, memo: dict[int, Any]) -> CPResult:
        weights, factors, keywords = deepcopy((self.weights, self.factors, self._keywords()), memo)
        return type(self)(weights, factors, **keywords)

    def __reduce__(self) -> tuple[Any, ...]:
        keywords = self._keywords()
        # A loss or constraint that cannot be pickled, such as one with a lambda, is replaced by the
        # description that a saved file has of it, so that the model itself can still be pickled.
        keywords["loss"] = for_pickle(self.loss, to_record, from_record)
        if self._constraints:
            keywords["constraints"] = for_pickle(
                self.constraints, encode_constraints, decode_constraints
            )
        return partial(type(self), **keywords), (self.weights, self.factors)

    def __repr__(self) -> str:
        loss = "" if self.loss == "squared" else f"loss={self.loss!r}, "
        if loss and self.objective is not None:
            loss += f"objective={self.objective:.10g}, "
        starts = f", {self.n_agreeing} of {self.n_starts} starts agree" if self.n_starts > 1 else ""
        return (
            f"CPResult(shape={format_shape(self.shape)}, rank={self.rank}, {loss}"
            f"rel_error={self.rel_error:.6g}, n_iter={self.n_iter}, "
            f"converged={self.converged}{starts})"
        )


CPResult.__module__ = "fastcp"
