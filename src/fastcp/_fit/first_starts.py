"""The starts of a fit that makes no search, from `init` and `n_starts`, and short pilot fits."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

from .._starts.gevd import gevd_start
from .._starts.kinds import (
    cautious,
    feasible,
    has_many_holes,
    loss_start,
    orthant_start,
    random_start,
    svd_start,
)
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start, als_stepper
from .._steps.loss_starts import ready_for_loss
from .._steps.newton_sweeps import newton_stepper
from .._steps.problem import Iterate, Problem
from .race import NewStepper, short_fit
from .scaling import Scaling
from .settings import Settings
from .space import Finalists, Space
from .surrogates import surrogates
from .tuning import tuning


class NamedStarts(Space):
    """The start that `init` names, and then random ones. All go straight to the full problem."""

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        problem = scaling.problem
        n_starts = settings.n_starts or 1
        if problem.loss.is_least_squares:
            first, route = _first_start(scaling, settings)
            draw = random_start
        else:
            first, route = _first_start_for_loss(scaling, settings)
            draw = loss_start
        others = [draw(problem, settings.rng, scaling.fixed) for _ in range(n_starts - 1)]
        if others:
            route += f" and {len(others)} random"
        return Finalists([first, *others, *warm_starts], n_starts, [f"start: {route}"])


def uncompressed(scaling: Scaling, settings: Settings) -> Space:
    """The first stage of a named solver, which compresses nothing."""
    return NamedStarts()


def _first_start(scaling: Scaling, settings: Settings) -> tuple[Start, str]:
    """The start that `init` names, and its description."""
    problem = scaling.problem
    init = settings.init
    rng = settings.rng
    if not isinstance(init, str):
        return Start(feasible(problem, scaling.from_user(*init)), "given"), "given"
    if init == "random":
        return random_start(problem, rng, scaling.fixed), "random"

    n_steps = 2 if init == "gevd" else 1
    subspaces = Subspaces(problem.entry_data, problem.rank, rng, steps=n_steps)
    if init == "gevd":
        factors = gevd_start(subspaces, problem.rank, rng)
        if factors is not None:
            return Start(feasible(problem, problem.balanced(factors)), "gevd"), "gevd"
    by_svd = svd_start(problem, subspaces.bases, rng)
    if init == "gevd":
        return by_svd, "svd, since the rank or the order does not suit gevd"
    if init == "auto" and has_many_holes(problem):
        # Both starts get a few damped sweeps, and the one that then fits better is taken.
        swept = cautious(problem, [by_svd, orthant_start(problem, subspaces.bases, rng)])
        _, factors = min(swept, key=lambda pair: pair[0])
        return Start(factors, "cautious"), "svd or random, after cautious sweeps"
    return by_svd, "svd"


def _first_start_for_loss(scaling: Scaling, settings: Settings) -> tuple[Start, str]:
    """`_first_start` under weights or another loss.

    Unless it is given or random, the start is the best of short fits to least-squares surrogates.
    """
    problem = scaling.problem
    if not isinstance(settings.init, str):
        return _first_start(scaling, settings)
    fitted = []
    if settings.init != "random":
        for surrogate in surrogates(scaling, settings, rough_error):
            end = pilot_fit(surrogate.scaling, surrogate.settings, iterations=30)
            fitted.append(surrogate.start_for(scaling, Start(end.factors, "given")))
    if not fitted:
        return loss_start(problem, settings.rng, scaling.fixed), "random"
    best = min(fitted, key=lambda start: problem.loss.value(ready_for_loss(problem, start)))
    kind = "svd" if settings.init == "auto" else settings.init
    return best, f"{kind}, then least squares"


def pilot_fit(
    scaling: Scaling,
    settings: Settings,
    iterations: int,
    n_starts: int = 1,
    problem: Problem | None = None,
) -> Iterate:
    """The best of some short alternating fits of `scaling.problem`, or of `problem` if given.

    The fits draw from a copy of the random generator, so they do not change later draws.
    """
    problem = (problem or scaling.problem)._replace(tol=tuning().rough_tol)
    quick = replace(settings, rng=copy.deepcopy(settings.rng), n_starts=n_starts)
    starts = NamedStarts().search(scaling, quick).starts
    return short_fit(problem, alternating_stepper(problem), starts, iterations)[0].iterate


def rough_error(scaling: Scaling, settings: Settings) -> float:
    """The relative error after a few sweeps."""
    return pilot_fit(scaling, settings, iterations=8).error


def alternating_stepper(problem: Problem) -> NewStepper:
    """The alternating stepper for the problem's loss. It supports every constraint."""
    return als_stepper if problem.loss.is_least_squares else newton_stepper


def place_known_columns(scaling: Scaling, settings: Settings) -> None:
    """Assign the columns of `Known` constraints to components, by a pilot fit without them.

    If only one mode has known columns and no mode is fixed, the order of the components is
    arbitrary and nothing is done. Otherwise `scaling.problem` is replaced.
    """
    problem = scaling.problem
    groups = problem.constraints.modes.values()
    n_known_modes = sum(group.pinned is not None for group in groups)
    if n_known_modes > 1 or (n_known_modes == 1 and scaling.fixed):
        end = pilot_fit(scaling, settings, iterations=100, n_starts=4, problem=problem.relaxed())
        constraints = problem.constraints.with_known_matched(end.factors)
        scaling.problem = problem._replace(constraints=constraints)
