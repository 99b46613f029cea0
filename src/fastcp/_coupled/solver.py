"""`cp_coupled`: its checks, its stages, and its warnings."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._fit.settings import Settings, check_nonneg, check_options
from .._fit.warnings import warn_of_trouble
from .._gradients.data import Source
from .._inputs.labels import Labels
from .._model.remedies import Remedies, suits_nonneg
from .._threads.blas_hold import serial_blas
from .._utils.sizes import check_memory
from .._utils.types import Mode, TensorLike
from .._utils.validate import check_choice, check_integer
from .._utils.warnings import one_warning_each
from .assembly import assemble_result, check_init, split_off_weights, zero_model
from .blocks import Blocks, check_blocks
from .layout import Layout
from .result import CoupledResult
from .run import Run
from .symmetry import warn_of_asymmetry
from .uniqueness import find_ambiguity
from .warnings import warn_of_ambiguity, warn_of_empty_slices, warn_of_holes_in_blocks
from .weighting import check_block_weights, read_each, scale_blocks

ModeNames = Sequence[str] | None


@one_warning_each()
def cp_coupled(
    blocks: Sequence[TensorLike] | Mapping[Any, TensorLike],
    rank: int,
    *,
    modes: Sequence[ModeNames] | Mapping[Any, ModeNames] | None = None,
    block_weights: Literal["equal"] | Sequence[float] | Mapping[Any, float] = "equal",
    nonneg: bool | Sequence[Mode] = False,
    ridge: float | Literal["auto"] | None = None,
    init: Literal["auto", "svd", "random"] | CoupledResult | Mapping[str, ArrayLike] = "auto",
    rng: int | np.random.Generator | None = None,
    tol: float | None = None,
    max_iter: int = 1000,
    n_starts: int | None = None,
    callback: Callable[[CoupledResult], object] | None = None,
    progress: bool | None = None,
) -> CoupledResult:
    """Fit one set of components to several matrices and tensors, or to a symmetric tensor.

    Each block has a CP model with weights of its own, and modes of one name share a factor. The
    fit minimises the weighted sum of the blocks' squared errors. Like `cp`, it tries many starts,
    and is made again with a small ridge if components cancel or grow where data are missing,
    unless `ridge` is given.

    Parameters
    ----------
    blocks : list or dict of array_like
        Real matrices and tensors: dense or sparse, in memory, on disk or on Dask. NaN is missing.
        The labels of a shared mode are joined, and a slice that a block lacks is missing there.
    rank : int
        The number of components.
    modes : list or dict, optional
        For each block the names of its modes, as letters or as a tuple: ``["ijk", "il"]``. A name
        may occur twice, so ``["iik"]`` is INDSCAL and ``["iii"]`` a symmetric tensor. By default,
        and where an item is None, the names are those of the block's dimensions.
    block_weights : "equal", or list or dict of float
        "equal" divides each block by its norm, so that units do not matter. Numbers multiply the
        blocks' sums of squares.
    nonneg : bool or list of str
        The modes whose factors must be non-negative, by name, or True for all. A block whose modes
        are all non-negative has non-negative weights too.
    ridge : float or "auto"
        Adds ½·ridge·Σ‖A‖² over the factors A to the loss, for the weighted blocks scaled to a total
        norm of 1. "auto" scales it to the noise, and 0 gives the plain fit.
    init : {"auto", "svd", "random"}, CoupledResult, or dict of factors by name
    rng, max_iter, n_starts, callback, progress
        As for `cp`.
    tol : float, optional
        Stop when the relative error changes by less. By default the components must also have
        stopped changing.

    Returns
    -------
    CoupledResult
        The `factors` by name, the `weights` and the `models` of the blocks, and how the fit went.

    Warns
    -----
    ConvergenceWarning, DegeneracyWarning
        As for `cp`, and if the components have a rotational ambiguity, as those of two matrices do.
    DataWarning
        If a block is far from symmetric in axes of one name, or if missing entries leave loadings
        undetermined.

    See Also
    --------
    cp : One tensor, with other losses and constraints.

    References
    ----------
    Acar, Kolda and Dunlavy (2011), All-at-once optimization for coupled matrix and tensor
    factorizations, arXiv:1105.3422. Carroll and Chang (1970), Psychometrika 35, for INDSCAL.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> A, B, C, D = (rng.random((size, 2)) for size in (10, 7, 8, 5))
    >>> tensor = np.einsum("ir,jr,kr->ijk", A, B, C)
    >>> fit = fastcp.cp_coupled([tensor, A @ D.T], 2, modes=["ijk", "il"])
    >>> fit.factors["i"].shape, fit.weights.shape, fit.rel_error < 1e-6
    ((10, 2), (2, 2), True)
    """
    result, _ = fit_blocks(
        check_blocks(blocks, modes),
        rank,
        block_weights=block_weights,
        nonneg=nonneg,
        ridge=ridge,
        init=init,
        rng=rng,
        tol=tol,
        max_iter=max_iter,
        n_starts=n_starts,
        callback=callback,
        progress=progress,
    )
    return result


def fit_blocks(
    blocks: Blocks,
    rank: int,
    block_weights: Any = "equal",
    nonneg: Any = False,
    init: Any = "auto",
    **options: Any,
) -> tuple[CoupledResult, bool]:
    """Return the fit, and whether it is degenerate. The options are those of `cp_coupled`."""
    rank = check_integer("rank", rank, 1)
    weights = check_block_weights(block_weights, [block.key for block in blocks.parts])
    nonneg_modes = check_nonneg(nonneg, len(blocks.shape), False, blocks.names)
    layout = Layout([block.modes for block in blocks.parts], nonneg_modes)
    settings = _check_settings(blocks, layout, rank, init, options)
    init_factors = None if isinstance(init, str) else check_init(init, blocks, rank)

    with serial_blas:
        tensors = read_each(blocks)
        if not any(tensor.norm for tensor in tensors):
            return zero_model(blocks, tensors, layout, rank), False
        data = scale_blocks(blocks, tensors, layout, weights)
        warn_of_asymmetry(blocks)
        warn_of_empty_slices(blocks, data)
        fit, diagnosis = Run(blocks, data, rank, settings, init, init_factors).fit()
        result = assemble_result(blocks, data, fit.result())
        remedies = None
        if diagnosis.degeneracy is not None:
            remedies = Remedies.of(result._table, result._models())
        warn_of_trouble(result._table, diagnosis, settings, remedies)
        if not result.n_iter:
            return result, False
        has_grown_in_holes = warn_of_holes_in_blocks(blocks, fit, result._table)
        if diagnosis.is_degenerate or has_grown_in_holes:
            return result, True
        unit_factors, component_weights = split_off_weights(layout, fit.factors)
        ambiguity = find_ambiguity(data, unit_factors, component_weights, result._errors)
    if ambiguity is not None:
        is_positive = all(map(suits_nonneg, result._models()))
        warn_of_ambiguity(layout, ambiguity, is_positive)
    return result, ambiguity is not None


def _check_settings(
    blocks: Blocks, layout: Layout, rank: int, init: Any, options: Mapping[str, Any]
) -> Settings:
    """Return the settings for the factors of the layout. `check_init` checks a model as `init`."""
    options = {"tol": None, "n_starts": None, "ridge": None, **options, "nonneg": layout.nonneg}
    if isinstance(init, str):
        options["init"] = check_choice("init", init, ("auto", "svd", "random"))
    elif options["n_starts"] not in (None, 1):
        count = options["n_starts"]
        raise ValueError(f"a model as init is the one start, so n_starts cannot be {count}")
    shape = layout.factor_lengths(blocks.shape)
    # The checks look only at the shape and the kind of the data, and never read them.
    never_read: Any = None
    source = Source(shape, False, False, never_read)
    settings = check_options(options, source, rank, Labels.blank(len(shape)))
    # With holes or joined labels, each index has an R × R matrix of its own.
    check_memory(f"rank {rank}", 8 * rank * (rank + 50) * sum(shape))
    return settings
