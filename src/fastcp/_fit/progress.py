"""Progress bars, which cost nothing until they are shown."""

from __future__ import annotations

import sys
import time
from typing import Any, Self

_DELAY_SECONDS = 2.0


class Progress:
    """A tqdm bar on standard error.

    If `wanted` is None, the bar appears only in a terminal or a notebook, and after a delay.
    """

    def __init__(self, wanted: bool | None, label: str, total: int) -> None:
        self.enabled = _is_interactive() if wanted is None else wanted
        delay = _DELAY_SECONDS if wanted is None else 0
        self._show_at = time.monotonic() + delay
        self._label = label
        self._total = total
        self._count = 0
        self._bar: Any = None

    def advance(self, note: str) -> None:
        """Count one step, and show the `note` after the bar."""
        self._count += 1
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update()
        elif self.enabled and time.monotonic() >= self._show_at:
            from tqdm import tqdm

            # tqdm's monitor is a thread that would outlive the fit.
            bar = type("Bar", (tqdm,), {"monitor_interval": 0})
            self._bar = bar(
                desc=self._label, total=self._total, initial=self._count, postfix=note, miniters=1
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()


def _is_interactive() -> bool:
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
