"""Choosing the rank: the fits, and the evidence on each. `rank_rule.py` weighs it."""

from __future__ import annotations

import statistics
from collections.abc import Iterable
from contextlib import closing
from typing import Any, Literal, Unpack

from .._threads.blas_hold import serial_blas
from .._utils.types import Mode, SlicesLike, TensorLike
from .._utils.validate import check_ranks
from .._utils.warnings import one_warning_each
from .interfaces import RankScan, ScannedFit
from .interrupts import keeping_finished
from .kinds import ModelOptions, scan_for
from .rank_reason import explain
from .rank_report import RankReport
from .rank_row import RankRow
from .rank_rule import gain_over_noise, weigh
from .replication import Halves


@one_warning_each()
def select_rank(
    Y: TensorLike | SlicesLike,
    ranks: Iterable[int],
    *,
    mode: Mode = 0,
    model: Literal["cp", "parafac2", "coupled"] = "cp",
    **options: Unpack[ModelOptions],
) -> RankReport:
    """Fit each rank with `cp`, tabulate the evidence, and say which ranks are plausible.

    A rank is validated if its last component gains more than it would on noise, and if two halves
    of the samples, fitted separately, give the same components in at least two splits of three.
    The highest validated rank is always plausible, and as a rule it is recommended. There are two
    exceptions. If its core consistency is low, the elbow is recommended, provided that is validated
    too. The elbow is the rank after which the gains drop most sharply. And a higher rank at which
    the gains end is recommended if its halves nearly agree. If no rank is validated, the report
    says that the data cannot decide, and `best` is only a guess.

    Parameters
    ----------
    Y : array_like
    ranks : iterable of int
        Such as ``range(1, 7)``. Go at least two beyond the rank that you expect.
    mode : int or str
        The mode of the samples.
    model : {"cp", "parafac2", "coupled"}
        The function that fits each rank. For `cp_coupled`, `Y` is the blocks, and `mode` is one of
        their modes' names.
    **options
        Passed on to that function. `progress` counts the ranks, and a `callback` does not see the
        halves. `rng` also chooses the halves; by default they are always the same.

    Returns
    -------
    RankReport
        Printable, with ``.best``, ``.plausible``, ``.reason`` and ``.fits``. After Ctrl-C the
        exception's ``.result`` is the report on the finished ranks.

    Warns
    -----
    DegeneracyWarning
        If a component grows where data are missing, or `L1` removes one. Components that
        cancel, or that a ridge removes, are only noted in the table.

    See Also
    --------
    cross_validate : Slower, but judges each rank on data that it has not seen.
    split_half : Gives the halves of one rank, and can keep replicates together.
    plot.ranks : Draws the report.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.normal(size=(12, 2)) for _ in range(3)]).to_tensor()
    >>> fastcp.select_rank(Y + 0.1 * rng.normal(size=Y.shape), range(1, 5)).best
    2
    """
    checked = check_ranks(ranks)
    scan = scan_for(model, Y, checked, mode, options)
    with serial_blas:
        evidence = _Evidence(scan, options)
        with keeping_finished("ranks", evidence.report), closing(scan.fits()) as fits:
            # An elbow at the lowest rank shows only against the ranks before it.
            if checked[0] > 1:
                evidence.add_rank_one()
            for scanned in fits:
                evidence.add(scanned)
    report = evidence.report()
    assert report is not None
    return report


class _Evidence:
    """The rows of the report, as the fits come in by rising rank."""

    def __init__(self, scan: RankScan, options: Any) -> None:
        self._scan = scan
        self._adds_ridge = options.get("ridge") is None
        present = scan.read()
        self._halves = None if scan.samples is None else Halves(scan.samples, present, options)
        self._fits: list[Any] = []
        self._misfits: dict[int, float] = {}
        self._rows: list[RankRow] = []

    def add_rank_one(self) -> None:
        """Fit rank 1 as a baseline for the gains. It gets no row in the report."""
        fit = self._scan.fit_rank_one()
        if fit is not None:
            self._fits.append(fit)

    def add(self, scanned: ScannedFit) -> None:
        """Add the row of the next rank, after fitting its halves unless it has failed already."""
        fit, is_degenerate, core_consistency, has_unmeasured_component = scanned
        self._fits.append(fit)
        ranks = [each.rank for each in self._fits]
        misfits = self._scan.misfits(self._fits)
        gain = gain_over_noise(ranks, misfits)
        row = RankRow(fit.rank, fit, core_consistency, is_degenerate, gain)
        row._has_added_ridge = self._adds_ridge and bool(fit.ridge)
        row._has_unmeasured_component = has_unmeasured_component
        # A rank that fits noise or is degenerate has failed already, and its halves cost the most.
        if self._halves is not None and gain >= 1 and not is_degenerate:
            row._mode = self._halves.mode
            row._by_split, row.lone_sample = self._halves.replication_of(fit, row._has_added_ridge)
        if row._by_split:
            row.replication = statistics.median(row._by_split)
        for rank, value in zip(ranks, misfits.values, strict=True):
            self._misfits[rank] = max(value, misfits.exact)
        self._rows.append(row)

    def report(self) -> RankReport | None:
        """The report on the finished ranks, or None if there is none."""
        if not self._rows:
            return None
        verdict = weigh(self._rows, self._misfits)
        return RankReport(
            tuple(self._rows),
            verdict.best.rank,
            explain(verdict, self._rows, tried=self._misfits),
            verdict.plausible,
            _is_decided=verdict.validated is not None,
        )
