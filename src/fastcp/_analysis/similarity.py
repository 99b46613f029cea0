"""Comparing two models."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._inputs.export import as_frame
from .._inputs.models import align_factors
from .._model.model import CPModel
from .._parafac2.result import Parafac2Result
from .._threads.blas_hold import serial_blas
from .._utils.algebra import directions_and_log_norms
from .._utils.printing import Page, Printed
from .._utils.types import Array, Mode, ModelLike, Modes
from .._utils.validate import check_flag, check_mode
from .interfaces import ModelView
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
        the same tensor: a sign that is left over goes to `skip_mode`, or else to the weight.
        In PARAFAC2 it goes to the profiles.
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


@serial_blas
def match_components(
    a: ModelLike | Parafac2Result, b: ModelLike | Parafac2Result, *, skip_mode: Mode | None = None
) -> ComponentMatch:
    """Pair the components of two models off, and tell how alike each pair is in each mode.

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
    a, b, modes = _comparable(view_of(a), second, skip_mode)
    cosines, scores = _likeness(a, b, modes, False)
    mine, theirs = _best_pairs(scores)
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
    _, scores = _likeness(
        *_comparable(view_of(a), view_of(b), skip_mode),
        check_flag("consider_weights", consider_weights),
    )
    return float(scores[_best_pairs(scores)].mean())


def _comparable(
    first: ModelView, second: ModelView, skip_mode: Mode | None
) -> tuple[CPModel, CPModel, Modes]:
    """The loadings of both, the second's in the order of the first's, and the modes to compare."""
    if first.name != second.name:
        raise TypeError(f"a and b must be of one kind, got {first.name} and {second.name} models")
    a = first.loadings
    b = second.loadings
    order, skipped = len(a.shape), None
    if skip_mode is not None:
        skipped = check_mode("skip_mode", skip_mode, order, a.dims or b.dims)
    if a.dims and b.dims:
        factors, labels = align_factors(b.factors, b._labels, a._target(skipped), "those of b")
        # The account of a fit numbers its modes.
        is_turned = labels.dims != b.dims
        kind, account = (CPModel, {}) if is_turned else (type(b), b._keywords())
        b = kind(b.weights, factors, **account | labels.keywords())
    modes = first.modes_besides(skipped)
    if order != len(b.shape) or any(a.shape[mode] != b.shape[mode] for mode in modes):
        shapes = f"{first.model.shape} and {second.model.shape}"
        raise ValueError(f"a and b must have the same shape, got {shapes}")
    return a, b, modes


def _likeness(a: CPModel, b: CPModel, modes: Modes, by_weight: bool) -> tuple[Array, Array]:
    """For every pair of components: their cosine in each mode, and their score."""
    (rows_a, logs_a), (rows_b, logs_b) = directions_and_log_norms(*a), directions_and_log_norms(*b)
    cosines = np.array([rows_a[mode] @ rows_b[mode].conj().T for mode in modes])
    scores, zero_a, zero_b = (
        np.abs(cosines).prod(axis=0),
        np.isinf(logs_a)[:, None],
        np.isinf(logs_b),
    )
    if by_weight:
        with np.errstate(invalid="ignore"):
            scores = scores * np.exp(-np.abs(logs_a[:, None] - logs_b))
    cosines = np.where(zero_a | zero_b, zero_a & zero_b, cosines)
    return cosines, np.where(zero_a | zero_b, zero_a & zero_b, np.minimum(scores, 1))


def _best_pairs(scores: Array) -> tuple[Array, Array]:
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(scores, maximize=True)
    return rows, columns
