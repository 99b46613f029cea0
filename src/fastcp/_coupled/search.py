"""Where a coupled model finds its start: by the search of `cp`, on compressed blocks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._fit.core import core_width, is_worth_compressing
from .._fit.race import NewStepper
from .._fit.scaling import Scaling
from .._fit.search import least_squares_search
from .._fit.settings import Settings
from .._fit.space import Finalists, Space
from .._fit.tuning import tuning
from .._gradients.compressed import CompressedData
from .._gradients.dense_data import DenseData
from .._gradients.source import as_tensor
from .._starts.gevd import gevd_start
from .._starts.kinds import feasible, random_start
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.algebra import inner, unit_rows
from .._utils.types import RowList, Rows
from .data import WeightedBlock
from .problem import blocks_of
from .steps import CoupledBatch


class BlockSpace(Space):
    """The blocks, with a Tucker approximation in place of each large and complete tensor.

    The factors keep their full length, so the blocks need no common basis for a shared mode.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        full = blocks_of(problem)
        self._subspaces = []
        blocks = []
        for block in full.blocks:
            subspaces, stand_in = _compressed(block, problem.rank, rng)
            self._subspaces.append(subspaces)
            blocks.append(stand_in)
        self._data = full.with_blocks(blocks)
        n_compressed = sum(isinstance(block.data, CompressedData) for block in blocks)
        self._route = f"compressed: {n_compressed} of {len(blocks)} blocks"

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        full = scaling.problem
        problem = full._replace(data=self._data)
        starts = self.starts(problem, str(settings.init), settings.rng)
        batch = CoupledBatch(problem)
        search = least_squares_search(full, problem, batch, starts, settings, bool(warm_starts))
        best = search.run(warm_starts)[0]
        route = [self._route, search.describe("the blocks")]
        return Finalists([best.as_start()], search.n_tried, route)

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        return super().improve(problem._replace(data=self._data), new_stepper, factors)

    def starts(self, problem: Problem, init: str, rng: np.random.Generator) -> Iterator[Start]:
        """Starts without end: for "auto" algebraic ones, singular vectors, and then random ones."""
        blocks = self._data.blocks
        if init == "auto":
            for block, subspaces in zip(blocks, self._subspaces, strict=True):
                if (rows := gevd_start(subspaces, problem.rank, rng)) is not None:
                    yield _start_from(problem, [(block, rows)], "gevd", rng)
        if init != "random":
            bases = [subspaces.bases for subspaces in self._subspaces]
            yield _start_from(problem, list(zip(blocks, bases, strict=True)), "svd", rng)
        while True:
            yield random_start(problem, rng, {})


class GivenStart(Space):
    """No search: the one start is the user's model, or the model that a fit of it has led to."""

    def __init__(self, start: Start) -> None:
        self._start = start

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        return Finalists(list(warm_starts) or [self._start], 1, ["start: given"])

    def starts(self, problem: Problem, init: str, rng: np.random.Generator) -> Iterator[Start]:
        yield self._start


def _compressed(
    block: WeightedBlock, rank: int, rng: np.random.Generator
) -> tuple[Subspaces, WeightedBlock]:
    """A block's leading subspaces, and its Tucker approximation in them if that pays."""
    data = as_tensor(block.data)
    if data.masked or not isinstance(data, DenseData):
        return Subspaces(data, rank, rng), block
    width = core_width(data.shape, rank)
    subspaces = Subspaces(data, rank, rng, width=width)
    subspaces.recover_weak_directions(data, rank, tuning().weak_direction_steps)
    # A pass over a matrix costs little more than the way through its bases would.
    if len(data.shape) == 2 or not is_worth_compressing(data.shape, width):
        return subspaces, block
    core = data.tucker_core(subspaces.bases)
    approximation = CompressedData(data.compressed(core), subspaces.bases)
    kept = min(inner(core, core), 1.0)
    return subspaces, block._replace(data=approximation, norm=block.norm * kept**0.5)


def _start_from(
    problem: Problem,
    known: Sequence[tuple[WeightedBlock, Rows]],
    kind: str,
    rng: np.random.Generator,
) -> Start:
    """A random start with the rows that are known for some blocks. Earlier blocks prevail."""
    factors = random_start(problem, rng, {}).factors
    for block, rows in reversed(known):
        for use, own in zip(block.uses, rows, strict=False):
            directions, _ = unit_rows(own[: problem.rank])
            factors[use.factor][: len(directions), use.index] = directions
    return Start(feasible(problem, factors), kind)
