"""The one loop of every solver: advance the candidates, merge duplicates, and drop the losers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from .._steps.least_squares import Start
from .._steps.problem import NOT_FINITE, Problem, Stepper
from .candidate import Candidate, Stop
from .stopping import Check, Rule, by_tolerance
from .terms import likeness
from .tuning import tuning

NewStepper = Callable[[Problem, list[Start]], Stepper]


class Race:
    """Candidates that advance side by side, each until the `rule` stops it.

    A candidate is dropped if it cannot catch up with the best within `patience` iterations at its
    present rate. If that is None, the candidates are separate fits, and are never compared.
    One step of the `stepper` is `stride` iterations.
    """

    def __init__(
        self, problem: Problem, stepper: Stepper, rule: Rule, patience: int | None, stride: int = 1
    ) -> None:
        self._problem = problem
        self._stepper = stepper
        self._rule = rule
        self._patience = patience
        self._stride = stride
        self._window = max(tuning().window // stride, 1)
        self._checks: list[Check] = []
        self._n_steps = 0
        self.running: list[Candidate] = []
        # The lowest of those that have stopped, in rising order of their objectives.
        self.stopped: list[Candidate] = []

    def enter(self, candidates: Iterable[Candidate]) -> None:
        """Add candidates, in the order in which the stepper was given their starts."""
        for candidate in candidates:
            self.running.append(candidate)
            self._checks.append(self._rule(self._problem, candidate))

    @property
    def best(self) -> Candidate:
        return min(self.running + self.stopped, key=_objective)

    def run(self, max_steps: int, observe: Callable[[], bool] | None = None) -> None:
        """Step until all have stopped. `observe` may end the race by returning True."""
        reason = Stop.MAX_ITER
        for _ in range(max_steps):
            self.step()
            if observe is not None and observe():
                reason = Stop.CALLBACK
                break
            if not self.running:
                break
        for candidate in self.running:
            candidate.stop = reason

    def step(self) -> None:
        """Advance every running candidate, and take those that stop out of the stepper."""
        iterates = self._stepper.step()
        for candidate, check, iterate in zip(self.running, self._checks, iterates, strict=True):
            if not math.isfinite(iterate.objective):
                raise FloatingPointError(NOT_FINITE)
            candidate.iterate = iterate
            candidate.errors.append(iterate.error)
            candidate.objectives.append(iterate.objective)
            candidate.stop = check()

        self._n_steps += 1
        has_rivals = len(self.running) + len(self.stopped) > 1
        is_due = self._n_steps % max(self._window // 2, 1) == 0
        if self._patience is not None and has_rivals and is_due:
            best = self.best
            self._merge_into(best, self.running + self.stopped)
            self._drop_those_behind(best, self._patience)
        self._retire_stopped()

    def minima(self) -> list[Candidate]:
        """The different models at the end of the race, the lowest first."""
        left = sorted(self.running + self.stopped, key=_objective)
        different: list[Candidate] = []
        while left:
            different.append(left.pop(0))
            merged = self._merge_into(different[-1], left)
            left = [candidate for candidate in left if candidate not in merged]
        return different

    def _merge_into(self, best: Candidate, others: list[Candidate]) -> list[Candidate]:
        """Count for `best` the others that have its objective and components, and end them."""
        problem = self._problem
        # Exact fits differ by their rounding errors, which are no share of the objective.
        rounding = min(100 * max(problem.tol, problem.data.precision), 1e-4)
        limit = _objective(best) + tuning().close_objective * abs(_objective(best)) + rounding
        close = [other for other in others if other is not best and _objective(other) <= limit]
        cosines = likeness(problem, [x.iterate.factors for x in close], best.iterate.factors)
        merged = []
        for other, cosine in zip(close, cosines, strict=True):
            is_moving = other.stop is Stop.RUNNING
            if cosine > (tuning().duplicate_cosine if is_moving else tuning().same_cosine):
                best.n_agreeing += other.n_agreeing
                other.n_agreeing = 0
                other.stop = Stop.DROPPED
                other.iterate = other.iterate._replace(objective=math.inf)
                merged.append(other)
        self.stopped = [other for other in self.stopped if other not in merged]
        return merged

    def _drop_those_behind(self, best: Candidate, patience: int) -> None:
        for candidate in self.running:
            if candidate is not best and candidate.stop is Stop.RUNNING:
                rate = candidate.gain(self._window) / (self._window * self._stride)
                if _objective(candidate) - patience * rate > _objective(best):
                    candidate.stop = Stop.DROPPED

    def _retire_stopped(self) -> None:
        places = [place for place, x in enumerate(self.running) if x.stop is Stop.RUNNING]
        if len(places) == len(self.running):
            return
        ended = [x for x in self.running if x.stop is not Stop.RUNNING and _objective(x) < math.inf]
        self.stopped = sorted(self.stopped + ended, key=_objective)[: tuning().max_running]
        self.running = [self.running[place] for place in places]
        self._checks = [self._checks[place] for place in places]
        self._stepper.keep(places)


def short_fit(
    problem: Problem,
    new_stepper: NewStepper,
    starts: list[Start],
    iterations: int,
    rule: Rule = by_tolerance,
) -> list[Candidate]:
    """The different ends of a fit that only prepares another, the lowest first."""
    problem = problem._replace(rank=len(starts[0].factors[0]))
    race = Race(problem, new_stepper(problem, starts), rule, tuning().patience)
    race.enter(map(Candidate.at, starts))
    race.run(iterations)
    return race.minima()


def _objective(candidate: Candidate) -> float:
    return candidate.iterate.objective
