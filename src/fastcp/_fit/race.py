"""The iteration loop of every solver: advance the candidates, merge duplicates, drop losers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from .._steps.least_squares import Start
from .._steps.problem import NOT_FINITE, Problem, Stepper
from .candidate import Candidate, Stop
from .stopping import Check, Rule, by_tolerance
from .terms import min_congruences
from .tuning import tuning

# Makes the stepper that iterates some starts of a problem.
NewStepper = Callable[[Problem, list[Start]], Stepper]


class Race:
    """Candidates that advance side by side, each until the `rule` stops it.

    A candidate is dropped if it cannot catch up with the best within `patience` iterations at its
    present rate. If `patience` is None, the candidates are separate fits, and are never compared.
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
        # The stopping check of each running candidate.
        self._checks: list[Check] = []
        self._n_steps = 0
        self.running: list[Candidate] = []
        # The best candidates that have stopped, in rising order of their objectives.
        self.stopped: list[Candidate] = []

    def enter(self, candidates: Iterable[Candidate]) -> None:
        """Add candidates, in the order in which the stepper was given their starts."""
        for candidate in candidates:
            self.running.append(candidate)
            self._checks.append(self._rule(self._problem, candidate))

    @property
    def best(self) -> Candidate:
        """The candidate with the lowest objective, whether it is running or has stopped."""
        return min(self.running + self.stopped, key=_objective)

    def run(self, max_steps: int, observe: Callable[[], bool] | None = None) -> None:
        """Step until all candidates have stopped, or at most `max_steps` times.

        `observe` is called after each step, and may end the race by returning True.
        """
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
        """Advance every running candidate, and remove those that stop from the stepper."""
        iterates = self._stepper.step()
        for candidate, check, iterate in zip(self.running, self._checks, iterates, strict=True):
            if not math.isfinite(iterate.objective):
                raise FloatingPointError(NOT_FINITE)
            candidate.iterate = iterate
            candidate.errors.append(iterate.error)
            candidate.objectives.append(iterate.objective)
            candidate.stop = check()

        self._n_steps += 1
        has_several = len(self.running) + len(self.stopped) > 1
        is_comparison_due = self._n_steps % max(self._window // 2, 1) == 0
        if self._patience is not None and has_several and is_comparison_due:
            best = self.best
            self._merge_into(best, self.running + self.stopped)
            self._drop_those_behind(best, self._patience)
        self._retire_stopped()

    def minima(self) -> list[Candidate]:
        """The distinct models at the end of the race, the lowest first. Duplicates are merged."""
        remaining = sorted(self.running + self.stopped, key=_objective)
        distinct: list[Candidate] = []
        while remaining:
            lowest = remaining.pop(0)
            distinct.append(lowest)
            merged = self._merge_into(lowest, remaining)
            remaining = [candidate for candidate in remaining if candidate not in merged]
        return distinct

    def _merge_into(self, best: Candidate, others: list[Candidate]) -> list[Candidate]:
        """Drop and return those of `others` that have the objective and components of `best`.

        Their counts of agreeing starts are added to that of `best`.
        """
        problem = self._problem
        # Exact fits differ by rounding errors, for which a relative tolerance would not allow.
        rounding = min(100 * max(problem.tol, problem.data.precision), 1e-4)
        limit = _objective(best) + tuning().close_objective * abs(_objective(best)) + rounding
        close = [other for other in others if other is not best and _objective(other) <= limit]
        models = [other.iterate.factors for other in close]
        cosines = min_congruences(problem, models, best.iterate.factors)
        merged = []
        for other, cosine in zip(close, cosines, strict=True):
            is_running = other.stop is Stop.RUNNING
            min_cosine = tuning().duplicate_cosine if is_running else tuning().same_cosine
            if cosine > min_cosine:
                best.n_agreeing += other.n_agreeing
                other.n_agreeing = 0
                other.stop = Stop.DROPPED
                other.iterate = other.iterate._replace(objective=math.inf)
                merged.append(other)
        self.stopped = [other for other in self.stopped if other not in merged]
        return merged

    def _drop_those_behind(self, best: Candidate, patience: int) -> None:
        """Stop the candidates that would still be behind `best` after `patience` iterations."""
        for candidate in self.running:
            if candidate is not best and candidate.stop is Stop.RUNNING:
                rate = candidate.gain(self._window) / (self._window * self._stride)
                if _objective(candidate) - patience * rate > _objective(best):
                    candidate.stop = Stop.DROPPED

    def _retire_stopped(self) -> None:
        """Move the candidates that have stopped from `running` to `stopped`."""
        kept = []
        ended = []
        for index, candidate in enumerate(self.running):
            if candidate.stop is Stop.RUNNING:
                kept.append(index)
            # A merged candidate has been given an infinite objective, and is forgotten.
            elif _objective(candidate) < math.inf:
                ended.append(candidate)
        if len(kept) == len(self.running):
            return
        self.stopped = sorted(self.stopped + ended, key=_objective)[: tuning().max_running]
        self.running = [self.running[index] for index in kept]
        self._checks = [self._checks[index] for index in kept]
        self._stepper.keep(kept)


def short_fit(
    problem: Problem,
    new_stepper: NewStepper,
    starts: list[Start],
    iterations: int,
    rule: Rule = by_tolerance,
) -> list[Candidate]:
    """Race the starts for at most `iterations`, and return the distinct results, the lowest first.

    The rank is that of the starts, which may differ from the problem's.
    """
    problem = problem._replace(rank=len(starts[0].factors[0]))
    race = Race(problem, new_stepper(problem, starts), rule, tuning().patience)
    race.enter(map(Candidate.at, starts))
    race.run(iterations)
    return race.minima()


def _objective(candidate: Candidate) -> float:
    return candidate.iterate.objective
