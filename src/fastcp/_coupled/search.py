"""Finds the start of a coupled model's last iterations: by the search of `cp`, or from the user."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._fit.core import core_width, is_worth_compressing
from .._fit.race import NewStepper
from .._fit.scaling import Scaling
from .._fit.search import Search, least_squares_search
from .._fit.settings import Settings
from .._fit.space import Finalists, SingleStart, Space
from .._fit.tuning import tuning
from .._gradients.compressed import CompressedData
from .._gradients.dense_data import DenseData
from .._gradients.source import as_tensor
from .._starts.kinds import feasible, random_start
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.algebra import inner
from .._utils.types import RowList
from .data import CoupledData, ScaledBlock
from .problem import coupled_data
from .steps import CoupledBatch


class BlockSpace(Space):
    """The search space: the blocks, with a Tucker approximation of each large, complete tensor.

    The factors keep their full length, so the blocks need no common basis for a shared mode.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        full = coupled_data(problem)
        # For each block and axis, the leading left singular vectors of its unfolding, as rows.
        self._bases = []
        blocks = []
        for block in full.blocks:
            bases, approximation = _compress_block(block, problem.rank, rng)
            self._bases.append(bases)
            blocks.append(approximation)
        self._data = full.with_blocks(blocks)
        n_compressed = sum(isinstance(block.data, CompressedData) for block in blocks)
        self._route = "not compressed: the search uses the blocks as they are"
        if n_compressed:
            self._route = f"compressed: {n_compressed} of {len(blocks)} blocks, for the search only"

    def search(
        self, scaling: Scaling, settings: Settings, warm_starts: Sequence[Start] = ()
    ) -> Finalists:
        """Race the starts on the compressed blocks, and return the best."""
        full = scaling.problem
        problem = full._replace(data=self._data)
        is_repeat = bool(warm_starts)
        if not is_repeat and _matrices_dominate(self._data):
            warm_starts = [self._start_from_equal_norms(full, settings)]
        search = self._new_search(full, problem, settings, is_repeat)
        best = search.run(warm_starts, expand=list)[0]
        route = [self._route, search.describe("the blocks")]
        return Finalists([best.as_start()], search.n_tried, route)

    def _new_search(
        self, full: Problem, problem: Problem, settings: Settings, is_repeat: bool
    ) -> Search:
        starts = self.starts(problem, str(settings.init), settings.rng)
        batch = CoupledBatch(problem)
        return least_squares_search(full, problem, batch, starts, settings, is_repeat)

    def _start_from_equal_norms(self, full: Problem, settings: Settings) -> Start:
        """Return the best model of the blocks at equal norms, rescaled to their true norms.

        Matrices fit any rotation of the components equally well, so only the tensors resolve the
        rotational ambiguity. If the tensors weigh little, ALS would take very long to do that.
        """
        data = self._data
        equal_norm = len(data.blocks) ** -0.5
        equal_blocks = [block._replace(norm=equal_norm) for block in data.blocks]
        problem = full.relaxed()._replace(data=CoupledData(data.layout, data.shape, equal_blocks))
        best = self._new_search(full, problem, settings, is_repeat=False).run()[0]
        factors = list(best.iterate.factors)
        for block, carrier in zip(data.blocks, data.layout.carriers, strict=True):
            factors[carrier] = factors[carrier] * (block.norm / equal_norm)
        return Start(full.balanced(factors), "given", n_agreeing=0)

    def improve(self, problem: Problem, new_stepper: NewStepper, factors: RowList) -> RowList:
        return super().improve(problem._replace(data=self._data), new_stepper, factors)

    def starts(self, problem: Problem, init: str, rng: np.random.Generator) -> Iterator[Start]:
        """Yield starts without end: the SVD start unless `init` is "random", then random ones."""
        if init != "random":
            yield self._svd_start(problem, rng)
        while True:
            yield random_start(problem, rng, {})

    def _svd_start(self, problem: Problem, rng: np.random.Generator) -> Start:
        """Return a start from the leading singular vectors of the blocks.

        A shared factor comes from the first block that has it, which is written last. Loadings that
        no block supplies are random.
        """
        factors = random_start(problem, rng, {}).factors
        for block, bases in reversed(list(zip(self._data.blocks, self._bases, strict=True))):
            for use, basis in zip(block.uses, bases, strict=False):
                leading = basis[: problem.rank]
                factors[use.factor_index][: len(leading), use.selection] = leading
        return Start(feasible(problem, factors), "svd")


class GivenStart(SingleStart):
    """A given coupled model as the only start."""

    def starts(self, problem: Problem, init: str, rng: np.random.Generator) -> Iterator[Start]:
        yield self._start


def _matrices_dominate(data: CoupledData) -> bool:
    """Whether there are tensors, and they have under 1% of the joint problem's sum of squares."""
    tensor_squares = sum(block.norm**2 for block in data.blocks if len(block.data.shape) > 2)
    return 0 < tensor_squares < 0.01


def _compress_block(
    block: ScaledBlock, rank: int, rng: np.random.Generator
) -> tuple[RowList, ScaledBlock]:
    """Return a block's leading subspaces, and its Tucker approximation in them.

    The block itself takes the place of the approximation if it has holes, is not dense, or is too
    small to gain from compression.
    """
    data = as_tensor(block.data)
    if data.masked or not isinstance(data, DenseData):
        return Subspaces(data, rank, rng).bases, block
    width = core_width(data.shape, rank)
    subspaces = Subspaces(data, rank, rng, width=width)
    subspaces.recover_weak_directions(data, rank, tuning().weak_direction_steps)
    # A pass over a matrix or a small tensor costs no more than the products with the bases would.
    is_cheap = len(data.shape) == 2 or data.size <= tuning().cheap_core_size
    if is_cheap or not is_worth_compressing(data.shape, width):
        return subspaces.bases, block
    core = data.tucker_core(subspaces.bases)
    approximation = CompressedData(data.compressed(core), subspaces.bases)
    kept_fraction = min(inner(core, core), 1.0)
    return subspaces.bases, block._replace(data=approximation, norm=block.norm * kept_fraction**0.5)
