"""Pairing the components of two models, and scoring how alike they are."""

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
        `b` in that order, with the signs of `a`, and its components without a partner last. It
        represents the same tensor as `b`, and is not interpolated. An odd number of changes of sign
        is undone in a mode that was not compared, or else in the weight, or for PARAFAC2 in the
        profiles. A fit keeps its record of `constraints`, although the new signs may break them.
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
        """The numeric columns of the table by heading: the product, and then each mode."""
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
        rows = []
        for r, partner in enumerate(self.order.tolist()):
            if partner >= 0:
                congruences = [f"{values[r]:.3f}" for values in columns.values()]
                rows.append([str(r), str(partner), *congruences])
            else:
                rows.append([str(r)] + ["-"] * (len(columns) + 1))
        header = ["of a", "of b", *columns]
        # `n_words` is the number of columns of text, and here all columns hold numbers.
        return Page(header, rows, after=[f"Match score: {self.score:.3f}."], n_words=0)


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
    view_b = view_of(b)
    comparison = Comparison(view_of(a), view_b, skip_mode)
    modes = comparison.modes
    cosines, scores = comparison.cosines_and_scores(consider_weights=False)
    of_a, of_b = comparison.best_pairs(scores)
    paired_cosines = cosines[:, of_a, of_b]

    order = np.full(comparison.a.rank, -1)
    order[of_a] = of_b
    congruences = np.full((comparison.a.rank, len(modes)), np.nan)
    congruences[of_a] = np.minimum(np.abs(paired_cosines), 1).T
    score = float(scores[of_a, of_b].mean())
    # The alignment is found on the loadings of `b`, and then applied to the model in its own class.
    loadings, new_order, phases = _aligned(comparison.b, modes, of_b, paired_cosines)
    aligned = view_b.as_aligned(loadings, new_order, phases)
    return ComponentMatch(order, congruences, score, aligned, modes)


def _aligned(
    model: CPModel, modes: Modes, paired: Array, cosines: Array
) -> tuple[CPModel, Array, Array]:
    """The same tensor, with the `paired` components first and their cosines made positive.

    `cosines` has a row for each of the compared `modes` and a column for each pair, and conjugates
    this model's columns. Also returns the new order of the components, and the phases (signs, if
    real), all modes × R, by which the columns were multiplied.
    """
    n_modes = len(model.shape)
    phases = np.ones((n_modes, model.rank), np.result_type(cosines, model.weights, *model.factors))
    paired_phases = np.where(cosines == 0, 1, cosines / np.maximum(np.abs(cosines), 1e-300))
    phases[np.array(modes)[:, None], paired] = paired_phases

    # A mode that was not compared, or else the weight, undoes the product of the phases.
    compensation = phases.prod(axis=0).conj()
    weights = model.weights
    skipped_modes = [mode for mode in range(n_modes) if mode not in modes]
    if skipped_modes:
        phases[skipped_modes[0]] = compensation
    else:
        weights = weights * compensation

    unpaired = np.setdiff1d(np.arange(model.rank), paired)
    order = np.append(paired, unpaired)
    factors = [(factor * phases[mode])[:, order] for mode, factor in enumerate(model.factors)]
    return type(model)(weights[order], factors, **model._keywords()), order, phases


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

    A pair of components scores the product over the modes of the absolute cosines, which is
    Tucker's congruence. The pairs are chosen for the highest sum, and the result is their mean. If
    the ranks differ, the mean is over the smaller model. An all-zero component matches only another
    all-zero one.

    Models of different shapes are compared over the range that their numeric labels share: the
    finer grid is interpolated linearly at the points of the coarser. A mode that has length 1 in
    one model but not in the other, such as the samples of a model from OpenFluor, is left out.

    Parameters
    ----------
    a, b : CPModel, (weights, factors), list of factors or Parafac2Result
        Two PARAFAC2 models are compared by the scores A and the loadings C of the columns, since
        each slice has its own loadings along the rows.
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
    match_components : The pairs, and the similarity of each.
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
