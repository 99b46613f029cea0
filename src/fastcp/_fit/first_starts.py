"""From the options `init` and `n_starts` to the starts of a fit that makes no search."""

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
from .stand_ins import stand_ins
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

    subspaces = Subspaces(problem.entry_data, problem.rank, rng, steps=2 if init == "gevd" else 1)
    if init == "gevd" and (factors := gevd_start(subspaces, problem.rank, rng)) is not None:
        return Start(feasible(problem, problem.balanced(factors)), "gevd"), "gevd"
    by_svd = svd_start(problem, subspaces.bases, rng)
    if init == "gevd":
        return by_svd, "svd, since the rank or the order does not suit gevd"
    if init == "auto" and has_many_holes(problem):
        rivals = cautious(problem, [by_svd, orthant_start(problem, subspaces.bases, rng)])
        _, factors = min(rivals, key=lambda pair: pair[0])
        return Start(factors, "cautious"), "svd or random, after cautious sweeps"
    return by_svd, "svd"


def _first_start_for_loss(scaling: Scaling, settings: Settings) -> tuple[Start, str]:
    """Under weights or another loss, a named start is first fitted by least squares."""
    problem = scaling.problem
    if not isinstance(settings.init, str):
        return _first_start(scaling, settings)
    rivals = []
    if settings.init != "random":
        for stand_in in stand_ins(scaling, settings, rough_error):
            end = pilot_fit(stand_in.scaling, stand_in.settings, iterations=30)
            rivals.append(stand_in.start_for(scaling, Start(end.factors, "given")))
    if not rivals:
        return loss_start(problem, settings.rng, scaling.fixed), "random"
    best = min(rivals, key=lambda start: problem.loss.value(ready_for_loss(problem, start)))
    kind = "svd" if settings.init == "auto" else settings.init
    return best, f"{kind}, then least squares"


def pilot_fit(
    scaling: Scaling,
    settings: Settings,
    iterations: int,
    n_starts: int = 1,
    problem: Problem | None = None,
) -> Iterate:
    """The best of some short alternating fits of the scaling's problem, or of another `problem`.

    The random generator is left as it is.
    """
    problem = (problem or scaling.problem)._replace(tol=tuning().rough_tol)
    quick = replace(settings, rng=copy.deepcopy(settings.rng), n_starts=n_starts)
    starts = NamedStarts().search(scaling, quick).starts
    return short_fit(problem, alternating_stepper(problem), starts, iterations)[0].iterate


def rough_error(scaling: Scaling, settings: Settings) -> float:
    """The relative error after a few sweeps."""
    return pilot_fit(scaling, settings, iterations=8).error


def alternating_stepper(problem: Problem) -> NewStepper:
    """Alternating updates, which serve every loss and every constraint."""
    return als_stepper if problem.loss.is_least_squares else newton_stepper


def place_known_columns(scaling: Scaling, settings: Settings) -> None:
    """Decide which components have the known columns, from a fit without them.

    Components can be reordered to suit one mode's columns, but not two modes', or a fixed mode.
    """
    problem = scaling.problem
    n_pinned = sum(group.pinned is not None for group in problem.constraints.modes.values())
    if n_pinned > (0 if scaling.fixed else 1):
        end = pilot_fit(scaling, settings, iterations=100, n_starts=4, problem=problem.relaxed())
        constraints = problem.constraints.with_known_matched(end.factors)
        scaling.problem = problem._replace(constraints=constraints)
