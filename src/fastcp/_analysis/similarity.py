"""Comparing two models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._inputs.export import as_frame
from .._model.model import CPModel
from .._parafac2.result import Parafac2Result
from .._threads.blas_hold import serial_blas
from .._utils.printing import Page, Printed
from .._utils.types import Array, Mode, ModelLike, Modes
from .._utils.validate import check_flag
from .._utils.warnings import one_warning_each
from .comparison import Comparison
from .kinds import view_of

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, repr=False, eq=False)
class ComponentMatch(Printed):
    """The result of `match_components`. It prints as a table, in a notebook too.

    Attributes
    ----------
    order : ndarray
        Component r of `a` is component ``order[r]`` of `b`, or has no partner if that is -1.
    congruences : ndarray
        Components of `a` × compared modes: absolute cosines, or NaN without a partner.
    score : float
        As from `factor_match_score`.
    aligned : CPModel or Parafac2Result
        `b` in that order, with the signs of `a`, and its components without a partner last. It is
        the same tensor, on its own grid: a sign that is left over goes to a mode that was not
        compared, or else to the weight. In PARAFAC2 it goes to the profiles.
    modes : tuple of int
        The modes that were compared.
    """

    __module__ = "fastcp"

    order: Array
    congruences: Array
    score: float
    aligned: CPModel | Parafac2Result
    modes: Modes

    def _columns(self) -> dict[str, Array]:
        dims = self.aligned.dims
        names = [f"in {dims[mode]}" if dims else f"in mode {mode}" for mode in self.modes]
        product = {"congruence": self.congruences.prod(axis=1)}
        return product | dict(zip(names, self.congruences.T, strict=True))

    def to_frame(self) -> pandas.DataFrame:
        """A row for each component of `a`."""
        columns = {"partner": self.order} | self._columns()
        return as_frame(columns, range(len(self.order)), "component")

    def _page(self) -> Page:
        columns = self._columns()
        rows = [
            [
                str(r),
                *(
                    [str(partner), *(f"{x[r]:.3f}" for x in columns.values())]
                    if partner >= 0
                    else ["-"] * (len(columns) + 1)
                ),
            ]
            for r, partner in enumerate(self.order.tolist())
        ]
        return Page(["of a", "of b", *columns], rows, (), [f"Match score: {self.score:.3f}."], 0)


@one_warning_each()
@serial_blas
def match_components(
    a: ModelLike | Parafac2Result, b: ModelLike | Parafac2Result, *, skip_mode: Mode | None = None
) -> ComponentMatch:
    """Pair the components of two models off, and tell how alike each pair is in each mode.

    The models may lie on different grids of wavelengths, as a published one and your own do.

    Parameters
    ----------
    a, b, skip_mode
        As for `factor_match_score`.

    Returns
    -------
    ComponentMatch
        Printable, with ``.order``, ``.congruences``, ``.score`` and ``.aligned``.

    See Also
    --------
    factor_match_score : The same comparison as one number.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> A = [np.eye(3, 2), np.eye(4, 2)]
    >>> fastcp.match_components(A, [-factor[:, ::-1] for factor in A]).order
    array([1, 0])
    """
    second = view_of(b)
    comparison = Comparison(view_of(a), second, skip_mode)
    a, b, modes = comparison.a, comparison.b, comparison.modes
    cosines, scores = comparison.cosines_and_scores(consider_weights=False)
    mine, theirs = comparison.best_pairs(scores)
    order, congruences = np.full(a.rank, -1), np.full((a.rank, len(modes)), np.nan)
    paired = cosines[:, mine, theirs]
    order[mine], congruences[mine] = theirs, np.minimum(np.abs(paired), 1).T
    phases = np.ones((len(b.shape), b.rank), np.result_type(paired, b.weights, *b.factors))
    phases[np.array(modes)[:, None], theirs] = np.where(
        paired == 0, 1, paired / np.maximum(np.abs(paired), 1e-300)
    )
    left, weights = phases.prod(axis=0).conj(), b.weights
    if skipped := [mode for mode in range(len(b.shape)) if mode not in modes]:
        phases[skipped[0]] = left
    else:
        weights = weights * left
    kept = np.append(theirs, np.setdiff1d(np.arange(b.rank), theirs))
    factors = [(factor * own)[:, kept] for factor, own in zip(b.factors, phases, strict=True)]
    aligned = second.as_aligned(type(b)(weights[kept], factors, **b._keywords()), kept, phases)
    return ComponentMatch(order, congruences, float(scores[mine, theirs].mean()), aligned, modes)


@one_warning_each()
@serial_blas
def factor_match_score(
    a: ModelLike | Parafac2Result,
    b: ModelLike | Parafac2Result,
    *,
    skip_mode: Mode | None = None,
    consider_weights: bool = False,
) -> float:
    """How alike the components of two models are, from 0 to 1, in any order, scale and sign.

    Components are paired off in the best way. A pair scores the product over the modes of
    the absolute cosines, and the result is the mean. If the ranks differ, the mean is over
    the smaller model. A component of zero matches only another one of zero.

    Models of different shapes are compared over the range that their numeric labels share: the
    finer grid is interpolated linearly at the points of the coarser. A mode in which only one model
    has length 1, such as the samples of a model from OpenFluor, is left out.

    Parameters
    ----------
    a, b : CPModel, (weights, factors), list of factors or Parafac2Result
        Two PARAFAC2 models are compared by A and C, since each slice has its own profiles.
    skip_mode : int or str, optional
        A mode to leave out, such as that of the samples. Its sizes may differ.
    consider_weights : bool
        Also multiply by the ratio of the smaller norm of the two components to the larger.

    Returns
    -------
    float
        1 if the components are the same.

    See Also
    --------
    match_components : The pairs, and the likeness of each.
    split_half : Compares the fits of two halves of the samples.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> A = [np.eye(3, 2), np.eye(4, 2)]
    >>> fastcp.factor_match_score(A, [-2 * factor[:, ::-1] for factor in A])
    1.0
    """
    consider_weights = check_flag("consider_weights", consider_weights)
    comparison = Comparison(view_of(a), view_of(b), skip_mode)
    _, scores = comparison.cosines_and_scores(consider_weights)
    return float(scores[comparison.best_pairs(scores)].mean())
