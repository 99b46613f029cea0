"""From the options `init` and `n_starts` to the starts of a fit."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._starts.gevd import gevd_start
from .._starts.kinds import (
    cautious,
    feasible,
    has_many_holes,
    inside_start,
    loss_start,
    random_start,
    svd_start,
)
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start, als_stepper
from .._steps.loss_starts import ready_for_loss
from .._steps.newton_sweeps import newton_stepper
from .._steps.problem import Iterate, Problem
from .._utils.types import Array, RowList
from ..losses._option import check_loss
from .iteration import PATIENCE, short_fit
from .scaling import Scaling
from .settings import Settings

_PLACING_STARTS, _PLACING_SWEEPS = 4, 100
_LEAST_SQUARES_SWEEPS, _RIVAL_SWEEPS = 30, 8
# Of a fit that only gives a start.
ROUGH_TOL = 1e-5


class InitialGuesses(NamedTuple):
    """The starts for the full tensor, how many were tried to find them, and how."""

    starts: list[Start]
    n_tried: int
    route: list[str]
    # See `iterate_starts`.
    patience: int = PATIENCE
    # Whether the search has found that the best of them has no minimum ahead.
    diverges: bool = False
    # The share of their budget that so many of Newton's steps and gradients have used.
    spent: Callable[[int, int], float] = lambda steps, gradients: 0.0
    # What iterates them, if that is not what the method's description says.
    solver: str | None = None
    # They serve a refit with a ridge too, unless that raises the error by more than this share.
    most_rise: float = 0.0


def plain_guesses(scaling: Scaling, settings: Settings) -> InitialGuesses:
    """The start that `init` names, then random ones."""
    first, count = first_start(scaling, settings), settings.n_starts or 1
    others = [random_start(scaling.problem, settings.rng, scaling.fixed) for _ in range(count - 1)]
    kind = "svd or random, after cautious sweeps" if first.kind == "cautious" else first.kind
    route = f"start: {kind}"
    if others:
        route += f" and {len(others)} random"
    if settings.init == "gevd" and first.kind != "gevd":
        route += ", since the rank or the order does not suit gevd"
    return InitialGuesses([first, *others], count, [route])


def loss_guesses(scaling: Scaling, settings: Settings) -> InitialGuesses:
    """`plain_guesses` for weights or another loss. A named start first gets least squares."""
    problem, init, count = scaling.problem, settings.init, settings.n_starts or 1
    starts, route = [], "start: given" if not isinstance(init, str) else "start: random"
    if not isinstance(init, str):
        starts.append(first_start(scaling, settings))
    elif init != "random" and (stand_ins := least_squares_problems(scaling, settings)):
        ends = (
            pilot_fit(x.scaling, x.settings, x.scaling.problem, 1, _LEAST_SQUARES_SWEEPS)
            for x in stand_ins
        )
        rivals = (
            other.start_for(scaling, end.factors)
            for other, end in zip(stand_ins, ends, strict=True)
        )
        starts.append(
            min(rivals, key=lambda x: problem.deviance.evaluate(ready_for_loss(problem, x)).value)
        )
        route = f"start: {'svd' if init == 'auto' else init}, then least squares"
    starts += [loss_start(problem, settings.rng, scaling.fixed) for _ in range(count - len(starts))]
    return InitialGuesses(starts, count, [route + f" and {count - 1} random" * (count > 1)])


class StandIn(NamedTuple):
    """A least-squares problem whose minima are fair starts for a loss. See `Loss.start_powers`."""

    scaling: Scaling
    settings: Settings
    power: float

    def start_for(self, scaling: Scaling, rows: RowList, n_merged: int = 1) -> Start:
        weights, factors = self.scaling.to_user(rows)
        weights, *factors = (np.asarray(x, float) ** (1 / self.power) for x in (weights, *factors))
        return Start(scaling.from_user(weights, factors), "fitted", n_merged)


def least_squares_problems(scaling: Scaling, settings: Settings) -> list[StandIn]:
    """None at all if their data would be zero."""
    problem = scaling.problem
    plain = replace(
        settings,
        loss=check_loss("squared"),
        weighted=False,
        ridge=0.0,
        constraints=settings.constraints.relaxed(),
    )

    def stand_in(own: Callable[[Array], Array] | None, power: float) -> StandIn | None:
        function = own if power == 1 else partial(_power_of, own, power)
        data = problem.data if function is None else problem.data.transformed(function)
        return StandIn(Scaling(data, problem.rank, plain), plain, power) if data.norm else None

    def error(own: Callable[[Array], Array] | None) -> float:
        if (rival := stand_in(own, 1)) is None:
            return math.inf
        return pilot_fit(rival.scaling, plain, rival.scaling.problem, 1, _RIVAL_SWEEPS).error

    rivals = problem.loss.loss.rival_values(problem.data)
    best = min(rivals, key=error) if len(rivals) > 1 else rivals[0]
    found = (stand_in(best, power) for power in problem.loss.loss.start_powers)
    return [other for other in found if other is not None]


def _power_of(function: Callable[[Array], Array] | None, power: float, y: Array) -> Array:
    return (y if function is None else function(y)) ** power


def place_known_columns(scaling: Scaling, settings: Settings) -> None:
    """Decide which components have the known columns, from a fit without them.

    Components can be reordered to suit one mode's columns, but not two modes', or a fixed mode.
    """
    problem = scaling.problem
    pinning = sum(group.pinned is not None for group in problem.constraints.modes.values())
    if pinning > (0 if scaling.fixed else 1):
        relaxed = problem.relaxed()
        factors = pilot_fit(scaling, settings, relaxed, _PLACING_STARTS, _PLACING_SWEEPS).factors
        scaling.problem = problem._replace(
            constraints=problem.constraints.with_places_from(factors)
        )


def pilot_fit(
    scaling: Scaling, settings: Settings, problem: Problem, count: int, sweeps: int
) -> Iterate:
    """The best of some short alternating fits, which leave the generator as it is."""
    quick = replace(settings, rng=copy.deepcopy(settings.rng), n_starts=count)
    guesses = plain_guesses if problem.loss.is_least_squares else loss_guesses
    stepper = als_stepper if problem.loss.is_least_squares else newton_stepper
    starts = guesses(scaling, quick).starts
    return short_fit(problem._replace(tol=ROUGH_TOL), stepper, starts, sweeps)[0].iterate


def first_start(scaling: Scaling, settings: Settings) -> Start:
    problem, init, rng = scaling.problem, settings.init, settings.rng
    if not isinstance(init, str):
        return Start(feasible(problem, scaling.from_user(*init)), "given")
    if init == "random":
        return random_start(problem, rng, scaling.fixed)
    subspaces = Subspaces(problem.data, problem.rank, rng, steps=2 if init == "gevd" else 1)
    if init == "auto" and has_many_holes(problem):
        rivals = [
            svd_start(problem, subspaces.bases, rng),
            inside_start(problem, subspaces.bases, rng),
        ]
        return Start(min(cautious(problem, rivals), key=lambda pair: pair[0])[1], "cautious")
    if init == "gevd" and (factors := gevd_start(subspaces, problem.rank, rng)) is not None:
        return Start(feasible(problem, problem.balanced(factors)), "gevd")
    return svd_start(problem, subspaces.bases, rng)
