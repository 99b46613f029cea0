"""Samples that do not follow the model, or that steer it."""

from __future__ import annotations

from typing import Literal, Unpack

import numpy as np

from .._methods.many_fits import Options
from .._utils.types import Mode, SlicesLike, TensorLike
from .._utils.warnings import no_warnings, one_warning_each
from .kinds import samples_for
from .outlier_report import OutlierReport
from .outlier_screening import Screening


@one_warning_each()
def find_outliers(
    Y: TensorLike | SlicesLike,
    rank: int,
    mode: Mode = 0,
    *,
    model: Literal["cp", "parafac2"] = "cp",
    **options: Unpack[Options],
) -> OutlierReport:
    """Suggest the samples that fit badly, or that steer the model. None is dropped from `Y`.

    Outliers bend a fit towards themselves, and so hide. The model is therefore fitted to the most
    ordinary three quarters of the samples, and every sample is judged against that. Those that
    fit are then let in again. A residual is compared with that of ordinary samples of the same
    strength, since noise often grows with the signal. The more leverage a sample has, the less it
    may misfit. The suspects depend on neither the unit of the data nor the order of the samples.

    Parameters
    ----------
    Y : array_like
    rank : int
    mode : int or str
        The mode of the samples, of which there must be at least two more than the rank.
    model : {"cp", "parafac2"}
        The function that fits the samples. Those of PARAFAC2 are its slices.
    **options
        Passed on to it.

    Returns
    -------
    OutlierReport
        It prints the suspects, the worst first, and has their ``.indices`` and the ``.fit``
        without them.

    See Also
    --------
    plot.outliers : Draws the report.
    plot.residuals : Shows what is wrong with one sample.

    References
    ----------
    Engelen and Hubert (2011), Detecting outlying samples in a parallel factor analysis model.

    Examples
    --------
    >>> import fastcp, numpy as np
    >>> rng = np.random.default_rng(0)
    >>> Y = fastcp.CPModel([rng.random((size, 2)) for size in (20, 9, 8)]).to_tensor()
    >>> Y += 0.01 * rng.normal(size=Y.shape)
    >>> Y[7, 3] += 0.2
    >>> fastcp.find_outliers(Y, 2).indices
    array([7])
    """
    samples = samples_for(model, "find_outliers", Y, rank, mode, options)
    with no_warnings():
        found = Screening(samples, rank).run()
    fit = samples.fit(np.flatnonzero(~found.is_suspect), rank, "the samples that are no suspects")
    return OutlierReport(
        np.flatnonzero(found.is_suspect),
        found.residuals,
        found.leverages,
        fit,
        samples.mode,
        found.limits,
        samples.labels.names[samples.mode],
        samples.labels._own(samples.mode),
        found.relative_noise,
    )
