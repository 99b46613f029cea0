"""The search for the ordinary samples, against whose fit all are judged.

It resembles least trimmed squares: concentration steps refit the least outlying samples, and
reweighting steps then readmit all that fit. A sample's strength is the mean square of its signal.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._inputs.naming import Names
from .._utils.types import Array
from .interfaces import Samples
from .noise_curve import relative_noise
from .outlier_limits import Limits

# The share of the samples that is taken to be ordinary.
_ORDINARY_SHARE = 0.75
# The most fits that trim to the most ordinary samples, and that readmit those that fit well.
_MAX_TRIMMINGS = 3
_MAX_READMISSIONS = 4
# Each doubtful sample is retried with a fit of its own. With more than this many, none is retried.
_MAX_DOUBTFUL = 6
# Fits that only screen the samples can be rough.
_SCREENING_OPTIONS: dict[str, Any] = {
    "tol": 1e-6,
    "n_starts": 4,
    "progress": False,
    "callback": None,
}
# Exact data leave about this share of their mean square, from rounding or the fit's tolerance.
_EXACT_SHARE = 1e-8
# For leverages, a sample is scaled down to this multiple of the median strength. The strength is a
# mean square, so that is twice the median amplitude.
_MAX_STRENGTH = 4.0


class Judgement(NamedTuple):
    """All samples under the fit of some. Each array has one number for each sample."""

    # The mean squared residual, or the mean deviance.
    residuals: Array
    # The residual to be expected at the sample's strength, over that at the median strength.
    relative_noise: Array
    leverages: Array
    limits: Limits
    # The lower this is, the more ordinary the sample.
    outlyingness: Array

    @property
    def fits_badly(self) -> Array:
        return self.residuals > self.relative_noise * self.limits.residual_at(self.leverages)

    @property
    def is_suspect(self) -> Array:
        return self.fits_badly | (self.leverages > self.limits.leverage)


class Screening:
    """Trims the samples to the most ordinary ones, and then readmits those that fit."""

    def __init__(self, samples: Samples, rank: int) -> None:
        self._samples = samples
        self._rank = rank
        self._squares, self._counts = samples.read()
        # A sample of zeros fits any model exactly, so it says nothing of what is typical.
        self._has_data = self._squares > 0
        n_present = np.count_nonzero(self._has_data)
        if n_present < rank + 2:
            raise ValueError(
                f"find_outliers needs at least {rank + 2} samples with data at rank {rank}, and "
                "some entries that are not zero in each, but "
                f"{Names(samples.labels).mode(samples.mode)} has {n_present}"
            )
        # Which minimum a fit finds can depend on the order of the samples, so the data set it.
        order = np.argsort(samples.sort_keys(), kind="stable")
        self._order = order[self._has_data[order]]

    def run(self) -> Judgement:
        """The judgement of all samples under the fit of those that are finally kept."""
        n_ordinary = max(math.ceil(_ORDINARY_SHARE * len(self._order)), self._rank + 1)
        is_kept = self._has_data
        judgement = self._judge(is_kept)
        for stage in range(_MAX_TRIMMINGS + _MAX_READMISSIONS):
            ranked = self._order[np.argsort(judgement.outlyingness[self._order], kind="stable")]
            is_ordinary = np.zeros_like(is_kept)
            is_ordinary[ranked[:n_ordinary]] = True
            if stage >= _MAX_TRIMMINGS:
                # A high leverage alone excludes no sample, since leaving one out raises the
                # leverage of the next.
                is_ordinary |= self._has_data & ~judgement.fits_badly
            if not np.array_equal(is_ordinary, is_kept):
                is_kept = is_ordinary
                judgement = self._judge(is_kept)
        return self._after_retrials(judgement, is_kept)

    def _after_retrials(self, judgement: Judgement, is_kept: Array) -> Judgement:
        """The judgement once each doubtful sample has been tried again.

        The cut-off of a residual falls as the leverage rises, since their product measures the
        influence on the fit (Cook's distance). A doubtful sample is excluded only by that lower
        cut-off. It may fit badly just because similar ones are excluded too, so it is judged by a
        fit that has those.
        """
        is_mild = judgement.residuals <= judgement.relative_noise * judgement.limits.residual
        is_doubtful = self._has_data & ~is_kept & is_mild
        # The retrial of a single doubtful sample would repeat the fit that has just judged it.
        if not 1 < np.count_nonzero(is_doubtful) <= _MAX_DOUBTFUL:
            return judgement
        is_cleared = np.zeros_like(is_kept)
        for sample in np.flatnonzero(is_doubtful):
            others = is_kept | is_doubtful
            others[sample] = False
            is_cleared[sample] = not self._judge(others).is_suspect[sample]
        if not is_cleared.any():
            return judgement
        return self._judge(is_kept | is_cleared)

    def _judge(self, is_kept: Array) -> Judgement:
        """Fit the kept samples, project all samples onto that fit, and judge them."""
        kept = self._order[is_kept[self._order]]
        fit = self._samples.fit(kept, self._rank, "the ordinary samples", **_SCREENING_OPTIONS)
        scores, sums = self._samples.project(fit)
        has_data = self._has_data
        counts = np.where(self._counts > 0, self._counts, np.nan)
        residuals = sums / counts
        strengths = self._squares / counts
        # The residuals get a floor, since their logarithms are taken.
        floors = np.full(len(counts), 1e-300)
        if fit.loss in ("squared", "huber"):
            floors = _EXACT_SHARE * np.fmax(strengths, np.median(strengths[has_data]))
            # What spoils a sample must not count as signal, or it would excuse its own residual.
            strengths = np.maximum(strengths - residuals, _EXACT_SHARE * strengths)

        floored = np.maximum(residuals, floors)[has_data]
        noise = np.ones(len(counts))
        noise[has_data] = relative_noise(strengths[has_data], floored)
        scales = np.ones(len(counts))
        scales[has_data] = _leverage_scales(strengths[has_data])
        leverages = _leverages(scores * scales[:, None], kept)
        limits = Limits.of(floored / noise[has_data], fit.rank / len(kept))

        # A fit is drawn towards its own samples, so their residuals are corrected by 1 / (1 − h).
        out_of_sample = residuals / noise
        out_of_sample[kept] /= np.maximum(1 - leverages[kept], 1e-6)
        outlyingness = limits.outlyingness(out_of_sample, leverages)
        return Judgement(residuals, noise, leverages, limits, outlyingness)


def _leverage_scales(strengths: Array) -> Array:
    """Factors on the scores, which keep the strong end of a wide range from a high leverage.

    A strong sample is scaled down to `_MAX_STRENGTH` times the median strength. One beyond the
    outer fence of Tukey's box plot, on a logarithmic scale, keeps its excess over that fence.
    """
    logs = np.log(strengths)
    lower, median, upper = np.quantile(logs, [0.25, 0.5, 0.75])
    fence = upper + 3 * (upper - lower)
    excess = np.minimum(logs, fence) - median - np.log(_MAX_STRENGTH)
    return np.exp(-np.maximum(excess, 0) / 2)


def _leverages(scores: Array, kept: Array) -> Array:
    """The leverage of each sample among those that are kept, as if it were one of them."""
    scores = scores.astype(np.result_type(scores, float))
    norms = np.linalg.norm(scores[kept], axis=0)
    scores = scores[:, norms > 0] / norms[norms > 0]
    _, values, basis = np.linalg.svd(scores[kept], full_matrices=False)
    whitened = scores @ basis.conj().T / np.maximum(values, 1e-7)
    squared_distances = (np.abs(whitened) ** 2).sum(axis=1)
    # By the Sherman-Morrison formula, a sample at squared Mahalanobis distance d from the kept ones
    # would have the leverage d / (1 + d) if it were added to them.
    leverages = squared_distances / (1 + squared_distances)
    leverages[kept] = np.minimum(squared_distances[kept], 1)
    return leverages
