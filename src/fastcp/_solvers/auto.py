"""The front door: compress, search the core from several starts, finish on the full tensor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, Unpack

import numpy as np

from .._model.result import CPResult
from .._types import RowList
from .._validate import format_shape
from .als import als_stepper
from .compression import Compression, core_width, pays
from .driver import Method, solve
from .gevd import gevd_factors, gevd_start
from .noise import has_structure
from .options import Options, with_shared_options
from .problem import Problem
from .search import StartSearch, room_for_starts
from .settings import Settings
from .starts import Lineup, Start, feasible, plain_lineup, random_start, svd_start
from .subspaces import Subspaces
from .units import Units

# Starts on the full tensor when a mask or a bound makes the core only a guide.
_FULL_STARTS, _FULL_STARTS_IF_SMALL = 4, 8
_SMALL_TENSOR = 2**17
_FINALISTS = 3
_MIX = ("gevd", "svd", "gevd", "random", "gevd", "gevd")


@with_shared_options(n_starts=None)
def cp(Y: Any, rank: int, **options: Unpack[Options]) -> CPResult:
    """Fit a CP model by the route that suits the data: the one to call unless you have a reason.

    Where it pays, `Y` is compressed and several starts are raced on the small core. The fit
    always ends on the full tensor. ``result.route`` tells what was done, and
    ``result.n_agreeing`` how many starts found the same components. By default the number
    of starts is chosen as the search goes, and is 1 if `init` is a model. `tol`, `max_iter`
    and `callback` concern the sweeps on the full tensor.

    Parameters
    ----------
    {shared}

    Returns
    -------
    CPResult

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([3, 2], [rng.random((size, 2)) for size in (30, 40, 50)]).to_tensor()
    >>> fit = fastcp.cp(Y, 2)
    >>> fit.rel_error < 1e-10, fit.n_agreeing > 1
    (True, True)
    """
    return solve(cp_method(), Y, rank, {"n_starts": None, **options})


def cp_method(subspaces: Subspaces | None = None) -> Method:
    """`subspaces`, if wide enough, can be shared by fits of several ranks."""
    return Method("cp", "extrapolated ALS", als_stepper, partial(_lineup, subspaces), copies=24)


def _lineup(subspaces: Subspaces | None, units: Units, settings: Settings) -> Lineup:
    problem, shape = units.problem, units.problem.data.shape
    if not isinstance(settings.init, str):
        return plain_lineup(units, settings)
    width, rng_state = core_width(shape, problem.rank), settings.rng.bit_generator.state
    subspaces = subspaces or Subspaces(problem.data, problem.rank, settings.rng, width=width)
    bases = [basis[:width] for basis in subspaces.bases]
    plain = svd_start(problem, bases, settings.rng)
    if pays(shape, width):
        del subspaces
        ground = _on_core(Compression(problem, bases), settings)
    else:
        route = "not compressed: the core would not be much smaller"
        ground = _Ground(problem, plain, partial(gevd_start, subspaces), None, route)

    if problem.data.masked or problem.nonneg:
        return _guided_lineup(problem, ground, plain, settings)
    by_default = settings.init == "auto" and settings.n_starts is None
    if by_default and not has_structure(ground.problem, shape, ground.svd):
        # No start is better than another, so this becomes the very fit of cp_als.
        settings.rng.bit_generator.state = rng_state
        lineup = plain_lineup(units, settings)
        return lineup._replace(route=["start: svd alone, since the data look like noise"])
    return _searched_lineup(problem, ground, settings.n_starts, settings)


class _Ground(NamedTuple):
    """The problem on which starts are tried, the core's or the full one, and its starts."""

    problem: Problem
    svd: Start
    gevd: Callable[[int, np.random.Generator, int], RowList | None]
    compression: Compression | None
    route: str


def _on_core(compression: Compression, settings: Settings) -> _Ground:
    problem, core = compression.problem, compression.core
    svd = svd_start(problem, [np.eye(size) for size in core.shape], settings.rng)
    route = f"compressed to {format_shape(core.shape)}, which holds {compression.kept:.2%} of ‖Y‖²"
    return _Ground(problem, svd, partial(gevd_factors, core), compression, route)


def _searched_lineup(
    problem: Problem, ground: _Ground, count: int | None, settings: Settings
) -> Lineup:
    shape = problem.data.shape
    search = StartSearch(ground.problem, _starts(ground, settings), count, shape)
    if ground.compression is None:
        best, where = search.best(1), "the full tensor"
    else:
        expand, where = ground.compression.expand, "the core"
        most = min(_FINALISTS, room_for_starts(shape, shape, problem.rank))
        best = [start._replace(factors=expand(start.factors)) for start in search.best(most)]
    route = f"starts: {search.n_tried} on {where}, the best finished by damped Gauss-Newton"
    return Lineup(best, search.n_tried, [ground.route, route])


def _guided_lineup(problem: Problem, ground: _Ground, plain: Start, settings: Settings) -> Lineup:
    """A core knows nothing of masks and bounds, so its best fit is only one start of several."""
    shape = problem.data.shape
    wanted = _FULL_STARTS_IF_SMALL if problem.data.size <= _SMALL_TENSOR else _FULL_STARTS
    count = settings.n_starts or min(wanted, room_for_starts(shape, shape, problem.rank))
    route = f"starts: {count} on the full tensor"
    if ground.compression is None:
        return Lineup(list(islice(_starts(ground, settings), count)), count, [ground.route, route])
    guide = _searched_lineup(problem, ground, None, settings).starts[0]
    starts = [Start(feasible(problem, guide.factors), "given"), plain]
    starts += [random_start(problem, settings.rng, {}) for _ in range(count - 2)]
    return Lineup(starts[:count], count, [ground.route, f"{route}, the first from the core"])


def _starts(ground: _Ground, settings: Settings) -> Iterator[Start]:
    """Starts without end: the kind that `init` names, or for "auto" a mix, then random ones."""
    problem, rng = ground.problem, settings.rng
    for variant, kind in enumerate(_MIX if settings.init == "auto" else [settings.init]):
        if kind == "gevd" and (factors := ground.gevd(problem.rank, rng, variant)) is not None:
            yield Start(feasible(problem, problem.balanced(factors)), "gevd")
        elif kind == "svd" or (kind == settings.init == "gevd"):
            yield ground.svd
        else:
            yield random_start(problem, rng, {})
    while True:
        yield random_start(problem, rng, {})
