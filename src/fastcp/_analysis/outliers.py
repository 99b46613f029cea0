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

    Outliers draw a fit towards themselves, which masks them. The model is therefore fitted to the
    most ordinary three quarters of the samples, and every sample is judged against that fit. Those
    that it describes well are then readmitted. Noise often grows with the signal, so a residual is
    compared with that of ordinary samples of the same strength, which is the mean square of their
    signal. The higher a sample's leverage, the lower is the cut-off of its residual. The suspects
    depend on neither the unit of the data nor the order of the samples.

    Parameters
    ----------
    Y : array_like
    rank : int
    mode : int or str
        The mode of the samples, of which there must be at least two more than the rank.
    model : {"cp", "parafac2"}
        The function that fits the samples. For PARAFAC2, the samples are the slices.
    **options
        Passed on to that function.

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
        judgement = Screening(samples, rank).run()
    # Only the final fit, which the user gets, has the user's own tolerance and gives warnings.
    ordinary = np.flatnonzero(~judgement.is_suspect)
    fit = samples.fit(ordinary, rank, "the samples that are no suspects")
    return OutlierReport(
        indices=np.flatnonzero(judgement.is_suspect),
        residuals=judgement.residuals,
        leverages=judgement.leverages,
        fit=fit,
        mode=samples.mode,
        _limits=judgement.limits,
        _name=samples.labels.names[samples.mode],
        _coordinates=samples.labels._own(samples.mode),
        _relative_noise=judgement.relative_noise,
    )
