"""The problems on which starts are tried, the full one or a compressed one, and their starts."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, cycle, islice

import numpy as np

from .._starts.gevd import gevd_factors, gevd_start
from .._starts.kinds import (
    cautious,
    feasible,
    has_many_holes,
    inside_start,
    random_start,
    svd_start,
)
from .._starts.subspaces import Subspaces
from .._steps.least_squares import Start
from .._steps.problem import Problem
from .._utils.types import RowList
from .._utils.validate import format_shape
from .compression import Compression

_MIX = ("gevd", "svd", *["random"] * 6, *["gevd"] * 3)


class SearchProblem:
    """The full problem as a place to try starts, with the starts that it offers."""

    where = "the full tensor"

    def __init__(self, problem: Problem, subspaces: Subspaces) -> None:
        self.problem, self.shape, self._subspaces = problem, problem.data.shape, subspaces
        self._bases = subspaces.bases

    def svd(self, rng: np.random.Generator) -> Start:
        return svd_start(self.problem, self._bases, rng)

    def gevd(self, rng: np.random.Generator, variant: int) -> RowList | None:
        return gevd_start(self._subspaces, self.problem.rank, rng, variant)

    def expand(self, factors: RowList) -> RowList:
        return factors

    def starts(self, init: str, rng: np.random.Generator) -> Iterator[Start]:
        """Starts without end: the kind that `init` names, or for "auto" a mix, then random ones."""
        kinds: Iterator[str] = chain(_MIX if init == "auto" else [init], cycle(["random"]))
        if init != "auto" or not has_many_holes(self.problem):
            yield from (self._start(kind, init, rng, n) for n, kind in enumerate(kinds))
        mixed = chain.from_iterable(zip(cycle(["inside"]), chain(["svd"], kinds), strict=False))
        starts = (self._start(kind, init, rng, n // 4) for n, kind in enumerate(mixed))
        while True:
            batch = cautious(self.problem, list(islice(starts, 8)))
            yield from (Start(factors, "cautious") for _, factors in batch)

    def _start(self, kind: str, init: str, rng: np.random.Generator, variant: int) -> Start:
        problem = self.problem
        if kind == "gevd" and (factors := self.gevd(rng, variant)) is not None:
            return Start(feasible(problem, problem.balanced(factors)), "gevd")
        if kind == "svd" or kind == init == "gevd":
            return self.svd(rng)
        if kind == "inside":
            return inside_start(problem, self._bases, rng)
        return random_start(problem, rng, {})


class CompressedProblem(SearchProblem):
    """The compressed problem as such a place."""

    where = "the core"

    def __init__(self, compression: Compression, subspaces: Subspaces) -> None:
        self._compression, self.problem = compression, compression.problem
        self.shape, share = compression.core.shape, f"{compression.kept:.2%} of ‖Y‖²"
        self.route = f"compressed to {format_shape(self.shape)}, which holds {share}"
        # A core with holes cannot give its own starts.
        self._guide = subspaces if self.problem.data.masked else None
        if self._guide:
            self._bases = compression.shorten(subspaces.bases)
        else:
            self._bases = compression.lengthen([np.eye(size) for size in self.shape])

    def gevd(self, rng: np.random.Generator, variant: int) -> RowList | None:
        compression, rank = self._compression, self.problem.rank
        if self._guide:
            factors = gevd_start(self._guide, rank, rng, variant)
            return None if factors is None else compression.shorten(factors)
        factors = gevd_factors(compression.core, rank, rng, variant)
        return None if factors is None else compression.lengthen(factors)

    def expand(self, factors: RowList) -> RowList:
        return self._compression.expand(factors)
