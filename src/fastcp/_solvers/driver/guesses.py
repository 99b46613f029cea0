"""From the options `init` and `n_starts` to the starts of a fit."""

from __future__ import annotations

from typing import NamedTuple

from ..starts.gevd import gevd_start
from ..starts.kinds import cautious, feasible, has_many_holes, inside_start, random_start, svd_start
from ..starts.subspaces import Subspaces
from ..steps.least_squares import Start
from .scaling import Scaling
from .settings import Settings


class InitialGuesses(NamedTuple):
    """The starts for the full tensor, how many were tried to find them, and how."""

    starts: list[Start]
    n_tried: int
    route: list[str]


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
