"""The part of `Data` that dense and sparse tensors share.

That is the scaling to norm 1, the counts of missing entries (holes), and the normal equations
Γ A = G of ALS. `data.py` documents the members that are not described here.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.patterns import Pattern
from .._kernels.twins import steps_for
from .._kernels.updates import Steps
from .._storage.selection import Folds, Part, SliceWeights
from .._storage.survey import Survey, safe_exponent
from .._utils.algebra import double_type, times_power_of_two
from .._utils.types import Array, Modes, Rows, Shape
from .normal_equations import SweepEquations, Sweeps

# `holdout_split` hides one of this many folds.
_N_FOLDS = 6
# The exponential of a number up to this size is a normal double.
_MAX_LOG = 700


class BaseData(ABC):
    """Y divided by the norm of its observed entries.

    `dtype` is the type in which passes over the tensor run, and `policy` the user's choice of
    kernel. `survey` is the result of the first pass, which found the norm. `counts` has for each
    mode the number of observed entries in each slice, and is empty for complete data.
    """

    # The mask in a form that gives the Gram matrices Γ of the observed entries. None if the data
    # are complete, or if each Γ takes a pass over the mask.
    pattern: Pattern | None = None
    held_out = 0.0
    slice_weights: SliceWeights | None = None
    # The type to which factors are converted before they are contracted with the tensor.
    operand_type: np.dtype[Any]

    def __init__(
        self, shape: Shape, dtype: np.dtype[Any], policy: str, survey: Survey, counts: list[Array]
    ) -> None:
        self.shape = shape
        self.size = math.prod(shape)
        self.n_listed = self.size
        self.policy = policy
        self.dtype = double_type(dtype)
        self.pass_dtype = dtype
        self.precision = float(np.finfo(dtype).eps)
        self.masked = bool(counts)
        self.counts = counts
        self.mask_shape = shape if counts else (1,) * len(shape)
        self.coverage = [count / float(self.size // len(count)) for count in counts]
        self.observed_share = float(self.coverage[0].mean()) if self.masked else 1.0
        self.empty = [np.flatnonzero(count == 0) for count in counts]
        if self.masked and len(self.empty[0]) == shape[0]:
            raise ValueError("Y has no observed entry: all are NaN or masked (True means observed)")
        self.norm, self.exponent = _norm_and_exponent(survey, dtype)

    def steps(self, rank: int) -> Steps:
        return steps_for(self.policy, self.dtype, rank)

    @property
    def log_norm(self) -> float:
        return math.log(self.norm) + self.exponent * math.log(2)

    @property
    def unit(self) -> float:
        if not self.norm:
            return 1.0
        return math.exp(min(max(self.log_norm, -_MAX_LOG), _MAX_LOG))

    def in_units(self, values: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return times_power_of_two(values * self.norm, self.exponent)

    def relative(self, values: Array) -> Array:
        """The result of a pass, divided by the norm: what it would be for the tensor of norm 1.

        The pass has already divided the entries by 2**`exponent`.
        """
        return np.asarray(values, self.dtype) * (1 / self.norm)

    @abstractmethod
    def new_sweep(self, order: Modes) -> Sweeps:
        """The source of MTTKRPs for repeated sweeps that update the modes in this order."""

    def normal_equations(self, order: Modes, rank: int) -> SweepEquations:
        return SweepEquations(self, order, rank)

    @abstractmethod
    def in_folds(self, folds: Folds) -> Iterator[tuple[Part, Any, Any]]:
        """For each fold: the training `Part`, the training data, and the held-out data."""

    def holdout_split(self, rng: np.random.Generator) -> tuple[Any, Any] | None:
        if self.held_out or self.slice_weights is not None:
            return None
        try:
            folds = Folds.drawn(self.shape, _N_FOLDS, (), rng)
            _, kept, hidden = next(self.in_folds(folds))
        except ValueError:
            # The data are too few to spare any, or are a list whose zeros are too many to visit.
            return None
        kept.held_out = 1 / _N_FOLDS
        if not kept.norm or not hidden.norm:
            return None
        return kept, hidden

    def observed_grams(self, factors: Rows, modes: Modes) -> Iterator[Array]:
        if self.pattern is not None:
            return (self.pattern.grams(mode, factors, factors) for mode in modes)
        equations = self.normal_equations(modes, factors[0].shape[1])
        return (equations.at(mode, factors)[0] for mode in modes)


def _norm_and_exponent(survey: Survey, dtype: np.dtype[Any]) -> tuple[float, int]:
    """The norm as a float and a power of two.

    The power is 0 unless the data are so large or small that passes in `dtype` must rescale them.
    """
    mantissa, exponent = math.frexp(survey.norm)
    if abs(exponent + survey.exponent) > safe_exponent(dtype):
        return mantissa, exponent + survey.exponent
    return math.ldexp(survey.norm, survey.exponent), 0
