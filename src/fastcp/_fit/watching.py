"""What the user sees of a running fit: the progress bar, the callback, and the result of Ctrl-C.

A `Race` iterates one or more starts, its candidates, side by side. The user is shown the best.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._threads.blas_hold import serial_blas
from .._utils.warnings import LAST_ITERATE_NOTE, own_warnings
from .candidate import Candidate, Stop
from .fit import Fit
from .interrupts import pop_kept_finalists
from .progress import Progress
from .race import Race
from .settings import Settings
from .space import Finalists, Space
from .task import Task


@contextmanager
def watching(
    race: Race, max_steps: int, settings: Settings, label: str, fit_of: Callable[[Candidate], Fit]
) -> Iterator[Callable[[], bool] | None]:
    """Yield the observer for `race.run`, or None if there is no bar and no callback.

    The observer is called after each step, and returns True if the callback asks to stop. `fit_of`
    makes the fit that the user is shown for the best candidate. On Ctrl-C inside the block, that
    fit is attached to the `KeyboardInterrupt` as its `result`.
    """

    def observe() -> bool:
        best = race.best
        progress.advance(f"error {best.iterate.error:.6g}")
        if settings.callback is None:
            return False
        so_far = fit_of(best).result_so_far()
        with serial_blas.released(), own_warnings():
            answer = settings.callback(so_far)
        best.was_told_to_stop = isinstance(answer, bool | np.bool_) and bool(answer)
        if best.was_told_to_stop and not so_far.converged:
            best.stop = Stop.CALLBACK
        return best.was_told_to_stop

    with Progress(settings.progress, label, max_steps) as progress:
        is_watched = progress.enabled or settings.callback is not None
        try:
            yield observe if is_watched else None
        except KeyboardInterrupt as interrupt:
            _attach_result(interrupt, fit_of(race.best))
            raise


@contextmanager
def kept_if_interrupted(fit: Fit) -> Iterator[None]:
    """On Ctrl-C inside the block, give the user `fit`, unless a later result is attached."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        pop_kept_finalists(interrupt)
        if not hasattr(interrupt, "result"):
            _attach_result(interrupt, fit)
        raise


def search(space: Space, task: Task) -> Finalists:
    """Run the first search of a fit. Ctrl-C gives the user its best model so far, if any."""
    try:
        return space.search(task.scaling, task.settings)
    except KeyboardInterrupt as interrupt:
        finalists = pop_kept_finalists(interrupt)
        if finalists is not None:
            best = Candidate.at(finalists.starts[0])
            _attach_result(interrupt, Fit(task, best, finalists.n_tried, finalists.route))
        raise


def _attach_result(interrupt: KeyboardInterrupt, fit: Fit) -> None:
    """Store the fit on the exception as `result`, with a note that tells the user so."""
    last = replace(fit.winner, stop=Stop.INTERRUPTED)
    if not last.errors:
        # The error is not yet known, and a pass to find it would delay the stop.
        last.iterate = last.iterate._replace(error=math.nan)
    interrupt.result = replace(fit, winner=last).result_so_far()  # type: ignore[attr-defined]
    interrupt.add_note(LAST_ITERATE_NOTE)
