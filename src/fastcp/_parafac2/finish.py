"""The last iterations where slices cannot stay compressed: with holes, or with bounded profiles."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._steps.extrapolation import Extrapolation
from .._steps.least_squares import least_squares_update
from .._steps.problem import Iterate, Problem
from .._utils.algebra import gram, unit_rows
from .._utils.types import RowList
from .holes import Holes
from .projected import Equations, slices_of
from .stack import polar

# The pull of the bounded profiles to those of PARAFAC2, beside that of the data: at first, and
# its growth in an iteration whose gap has not closed by a share.
_FIRST_PULL, _GROWTH, _CLOSING = 0.05, 1.03, 0.99
# The gap between the two, for columns of length 1, at which they count as one.
CLOSED_GAP = 1e-5


def with_holes(problem: Problem, holes: Holes, start: RowList) -> Iterator[Iterate]:
    """Sweeps that fill the holes from the model, with both pushed on as in `Alternating`."""
    data = slices_of(problem)
    equations, update, push = Equations(data, False), least_squares_update(problem), Extrapolation()
    best, last_gain = Iterate(start, math.inf, math.inf), math.inf
    kept = point = [*start, data.stack.values[holes.places]]
    last_step = np.zeros_like(start[2])
    while True:
        holes.fill(point[3])
        factors = [factor[None] for factor in point[:3]]
        for mode in range(3):
            factors[mode] = update(mode, *equations.at(mode, factors), factors)
        rows, new = equations.scaled_profiles(factors)[0], [factor[0] for factor in factors]
        holes.fill(fill := holes.of_model(rows, new[2]))
        error = math.sqrt(data.stack.squared_error(rows, new[2]))
        if push.active and not error <= best.error:
            push.fail()
            holes.fill((point := kept)[3])
            yield best._replace(expected_gain=math.inf)
            continue
        step, gain = new[2] - point[2], best.error - error
        push.note_step(float(np.vdot(step, step)), float(np.vdot(step, last_step)))
        push.succeed()
        best, last_step = Iterate(new, error, error, last_gain, gain <= 0), step
        point = [x + push.push * (x - old) for x, old in zip([*new, fill], kept, strict=True)]
        for mode in problem.constraints.nonneg:
            np.maximum(point[mode], 0, out=point[mode])
        kept, last_gain = [*new, fill], gain
        yield best


class BoundedProfiles:
    """Non-negative profiles B_k, drawn to the P_k H by a growing penalty with multipliers.

    See Cohen and Bro 2018, and Roald and others, arXiv:2110.01278. The error need not fall.
    """

    def __init__(self, problem: Problem, holes: Holes, start: RowList, most: int) -> None:
        self._problem, self._holes, self._most = problem, holes, most
        data = slices_of(problem)
        self._stack, self._steps = data.stack, data.steps(problem.rank)
        (mixing, lengths), (columns, sizes) = unit_rows(start[1]), unit_rows(start[2])
        self._scores, equations = start[0] * (lengths * sizes)[:, None], Equations(data, False)
        equations.project([self._scores[None], mixing[None], columns[None]])
        free = equations.scaled_profiles(
            [np.ones((1, *self._scores.shape)), mixing[None], columns[None]]
        )
        signs = np.where((free[0] * np.abs(free[0])).sum(axis=1) < 0, -1.0, 1.0)[:, None]
        signs = np.ones_like(signs) if 2 in problem.constraints.nonneg else signs
        self._mixing, self._columns, self._aims = mixing * signs, columns * signs, free * signs
        # R × the stack's rows, with a leading axis as for one start.
        self.profiles, self._multipliers = np.maximum(self._aims, 0), np.zeros_like(free)
        self._pull, self.gap = _FIRST_PULL, math.inf

    @property
    def factors(self) -> RowList:
        return [self._scores, self._mixing, self._columns]

    def iterates(self) -> Iterator[Iterate]:
        before, count = math.inf, 0
        while True:
            self._update_profiles()
            gap, count = self._update_aims(), count + 1
            error = self._update_others()
            growth = _GROWTH if gap > max(_CLOSING * self.gap, CLOSED_GAP) else 1.0
            # What time is left must go to closing the gap.
            growth = 1.1 if gap > CLOSED_GAP and 3 * count > 2 * self._most else growth
            growth = min(growth, 1e12 / self._pull)
            self._pull, self.gap = self._pull * growth, gap
            self._multipliers /= growth
            moves = abs(before - error) if gap <= CLOSED_GAP else math.inf
            yield Iterate(self.factors, before := error, error, moves)

    def _update_profiles(self) -> None:
        self._reduced, cosines = self._stack.times(self._columns[None]), gram(self._columns)
        squares = (self._scores**2).mean(axis=0)
        self._weights = np.maximum(squares, 1e-6 * squares.max() + 1e-100)
        for group in self._stack.groups:
            scores = self._scores.T[group.members, :, None]
            pulls = self._pull * self._weights[group.members, None, None]
            matrices = scores * cosines * scores.swapaxes(1, 2) + pulls * np.eye(len(cosines))
            aims = group.of(self._aims)[0] - group.of(self._multipliers)[0]
            target, own = (
                scores * group.of(self._reduced)[0] + pulls * aims,
                group.of(self.profiles)[0],
            )
            own[...] = self._steps.solve_nonneg(matrices, target, own)

    def _update_aims(self) -> float:
        """The nearest P_k H. Gives the largest distance of a profile from its own."""
        given, groups, total = self.profiles + self._multipliers, self._stack.groups, 0.0
        bases = [polar(self._mixing.T @ group.of(given)[0], False) for group in groups]
        for group, basis in zip(groups, bases, strict=True):
            parts = group.of(given)[0] @ basis.swapaxes(1, 2)
            total = total + np.tensordot(self._weights[group.members], parts, 1)
        # Columns of length 1 keep the penalty from being dodged by shrinking them.
        mixing, lengths = unit_rows(np.asarray(total))
        self._mixing = np.where(lengths[:, None] > 0, mixing, self._mixing)
        for group, basis in zip(groups, bases, strict=True):
            group.of(self._aims)[0] = self._mixing @ basis
        self._multipliers += (gaps := self.profiles - self._aims)
        return max(float(np.sqrt((group.of(gaps) ** 2).sum(axis=3).max())) for group in groups)

    def _update_others(self) -> float:
        stack, steps, rank = self._stack, self._steps, len(self._columns)
        crosses, targets = np.empty((len(stack.lengths), rank, rank)), np.empty_like(self._scores)
        for group in stack.groups:
            own = group.of(self.profiles)[0]
            crosses[group.members] = own @ own.swapaxes(1, 2)
            targets[:, group.members] = (own * group.of(self._reduced)[0]).sum(axis=2).T
        matrices = np.moveaxis(crosses * gram(self._columns), 0, 2)[None]
        scores = steps.solve_nonneg(matrices, targets[None], self._scores[None])[0]
        rows = self.profiles.copy()
        for group in stack.groups:
            group.of(rows)[0] *= scores.T[group.members, :, None]
        parts = gram(rows), stack.back(rows), self._columns[None]
        is_bounded = 2 in self._problem.constraints.nonneg
        columns = (steps.solve_nonneg(*parts) if is_bounded else steps.solve(*parts, 1e-16))[0]
        if len(self._holes.places):
            self._holes.fill(self._holes.of_model(rows[0], columns))
        directions, sizes = unit_rows(columns)
        self._columns = np.where(sizes[:, None] > 0, directions, self._columns)
        self._scores = scores * sizes[:, None]
        return math.sqrt(stack.squared_error(rows[0], columns))
