"""The first stage of `cp` under least squares: the leading subspaces, and perhaps a Tucker core."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._gradients.data import Data
from .._gradients.dense_data import DenseData
from .._holes.absent_fibres import AbsentFibres, absent_fibres
from .._starts.subspaces import Subspaces
from .._steps.problem import Problem
from .._utils.validate import format_shape
from .batches import may_depend_on_storage
from .core import Core, core_width, is_worth_compressing, is_worth_masked_core, masked_core_width
from .first_starts import NamedStarts
from .imputation import imputed
from .least_squares_space import LeastSquaresSpace
from .scaling import Scaling
from .settings import Settings
from .space import Space
from .tuning import tuning


class _Survey(NamedTuple):
    """What is computed from a tensor before any search. It serves every rank up to a maximum."""

    # The data, with their holes imputed if that is safe.
    data: Data
    subspaces: Subspaces
    # The fibres that are wholly missing, if there are many.
    fibres: AbsentFibres | None


class Compressor:
    """Makes the `Space` of a search.

    With a `highest_rank`, the instance is for one tensor, whose subspaces it computes once for all
    fits up to that rank.
    """

    def __init__(self, highest_rank: int = 0) -> None:
        self._highest_rank = highest_rank
        self._shared: _Survey | None = None

    def __call__(self, scaling: Scaling, settings: Settings) -> Space:
        if not isinstance(settings.init, str):
            return NamedStarts()
        problem = scaling.problem
        survey = self._shared or _survey(problem, self._highest_rank, settings.rng)
        if self._highest_rank:
            self._shared = survey
        return _space(problem, survey)


def least_squares_space(problem: Problem, rng: np.random.Generator) -> LeastSquaresSpace:
    """The space for a least-squares problem that shares its subspaces with no other."""
    return _space(problem, _survey(problem, 0, rng))


def _space(problem: Problem, survey: _Survey) -> LeastSquaresSpace:
    core = _core(problem, survey)
    if isinstance(core, str):
        return LeastSquaresSpace(survey.subspaces, None, f"not compressed: {core}")
    route = f"compressed to {format_shape(core.values.shape)}, which holds {core.kept:.2%} of ‖Y‖²"
    return LeastSquaresSpace(survey.subspaces, core, route)


def _survey(problem: Problem, highest_rank: int, rng: np.random.Generator) -> _Survey:
    """Find the leading subspaces of the data, after imputing missing entries if that is safe."""
    data = problem.entry_data
    rank = max(highest_rank, problem.rank)
    if not isinstance(data, DenseData):
        return _Survey(data, Subspaces(data, rank, rng), None)

    width = max(core_width(data.shape, r) for r in range(problem.rank, rank + 1))
    fibres = absent_fibres(data) if may_depend_on_storage(problem) else None
    if data.masked and is_worth_compressing(data.shape, width):
        completed = imputed(problem._replace(rank=rank), data, fibres, width, rng)
        if completed is not None:
            return _Survey(*completed, fibres)
    if data.masked:
        # Holes blur the subspaces too much for wider ones to be any better.
        width = min(width, 3 * rank)
    subspaces = Subspaces(data, rank, rng, width=width)
    if not data.masked:
        subspaces.recover_weak_directions(data, rank, tuning().weak_direction_steps)
    return _Survey(data, subspaces, fibres)


def _core(problem: Problem, survey: _Survey) -> Core | str:
    """A core that stands for the tensor, or the reason why there is none."""
    data, subspaces, fibres = survey
    if not isinstance(data, DenseData):
        return "the tensor is a list of entries"

    if fibres and _can_keep_absent_fibres(problem, data, fibres):
        width = masked_core_width(data.shape, problem.rank, fibres.mask)
        return Core(problem, data, [basis[:width] for basis in subspaces.bases], fibres.mask)
    width = core_width(data.shape, problem.rank)
    if not is_worth_compressing(data.shape, width):
        return "the core would not be much smaller"
    if data.masked or fibres:
        return "a core would not do justice to the holes"
    return Core(problem, data, [basis[:width] for basis in subspaces.bases])


def _can_keep_absent_fibres(problem: Problem, data: DenseData, fibres: AbsentFibres) -> bool:
    """Whether the wholly missing fibres are the only holes left, and a core with them pays."""
    has_other_holes = data.masked and fibres.scattered > 0
    if has_other_holes or not (fibres.is_rest_fillable and tuning().keeps_absent_fibres):
        return False
    return is_worth_masked_core(data.shape, problem.rank, fibres.mask)
