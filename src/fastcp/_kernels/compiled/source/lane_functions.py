"""The logarithm and the exponential of eight doubles, and `_kernels/formulas.py` built on them."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import overload, register_jitable

from ... import formulas
from ..sizes import LANES
from .lanes import at_least, lane_intrinsic, lanes, splat, where
from .vector_ir import I64, VectorBuilder

_WORDS = ir.VectorType(I64, LANES)
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this leaves a whole number in the lowest bits of a double.
_SHIFTER = 1.5 * 2.0**52


def _bits(number: float) -> int:
    return int(np.float64(number).view(np.int64))


def _log_coefficients() -> list[float]:
    """Of the polynomial for (log(1 + t) − t) / t², where 1 + t is within √2 of 1."""
    series = [(-1) ** (k + 1) / (k + 2) for k in range(60)]
    fit = np.polynomial.Chebyshev.interpolate(
        np.polynomial.Polynomial(series), 18, domain=[0.5**0.5 - 1, 2**0.5 - 1]
    )
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)


class _Arithmetic:
    """Emits sums and products of vectors and numbers."""

    def __init__(self, code: VectorBuilder) -> None:
        self._code = code

    def vector(self, value: Any) -> Any:
        return self._code.vector([float(value)] * LANES) if isinstance(value, float) else value

    def fused(self, first: Any, second: Any, added: Any) -> Any:
        arguments = [self.vector(value) for value in (first, second, added)]
        return self._code.call(f"llvm.fmuladd.v{LANES}f64", self._code.vector, arguments)

    def polynomial(self, coefficients: Sequence[Any], x: Any) -> Any:
        """Estrin's scheme, whose steps need not wait for one another as Horner's do."""
        terms = list(coefficients)
        while len(terms) > 1:
            pairs = [self.fused(b, x, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms, x = pairs + terms[2 * len(pairs) :], self._code.ir.fmul(x, x)
        return terms[0]


def _words(number: int) -> Any:
    return _WORDS([number] * LANES)


@lane_intrinsic(lanes(lanes))
def _log(code: VectorBuilder, x: Any) -> Any:
    """For positive normal numbers. Infinity and NaN give NaN."""
    emit, sums = code.ir, _Arithmetic(code)
    # x = 2**k · (1 + t).
    shifted = emit.add(emit.bitcast(x, _WORDS), _words(_bits(1.0) - _bits(0.5**0.5)))
    mantissa = emit.add(emit.and_(shifted, _words(2**52 - 1)), _words(_bits(0.5**0.5)))
    t = emit.fsub(emit.bitcast(mantissa, code.vector), sums.vector(1.0))
    biased = emit.or_(emit.lshr(shifted, _words(52)), _words(_bits(2.0**52)))
    k = emit.fsub(emit.bitcast(biased, code.vector), sums.vector(2.0**52 + 1023))
    small = sums.fused(emit.fmul(t, t), sums.polynomial(_log_coefficients(), t), t)
    return sums.fused(x, 0.0, sums.fused(k, math.log(2), small))


@lane_intrinsic(lanes(lanes))
def _exp(code: VectorBuilder, x: Any) -> Any:
    """Infinite above 709, and no smaller than at −700."""
    emit, sums = code.ir, _Arithmetic(code)
    low = sums.vector(-700.0)
    x = emit.select(emit.fcmp_ordered("<", x, low), low, x)
    # x = k · log 2 + t.
    shifted = sums.fused(x, 1 / math.log(2), _SHIFTER)
    k = emit.fsub(shifted, sums.vector(_SHIFTER))
    t = sums.fused(k, -_LN2_LOW, sums.fused(k, -_LN2_HIGH, x))
    near_one = sums.polynomial([1 / math.factorial(n) for n in range(14)], t)
    power = emit.add(emit.shl(emit.bitcast(shifted, _WORDS), _words(52)), _words(_bits(1.0)))
    result = emit.fmul(near_one, emit.bitcast(power, code.vector))
    too_large = emit.fcmp_ordered(">", x, sums.vector(709.0))
    return emit.select(too_large, sums.vector(math.inf), result)


def _as_lanes(value: Any) -> Any:
    """Exists only compiled."""


_INLINED = {"forceinline": True}


def _define(function: Any, choose: Any) -> None:
    overload(function, jit_options=_INLINED, strict=False)(choose)


_define(_as_lanes, lambda x: (lambda x: x) if x == lanes else (lambda x: splat(x)))
_define(formulas.log, lambda x: lambda x: _log(x))
_define(formulas.exp, lambda x: lambda x: _exp(x))
_define(formulas.at_least, lambda x, y: lambda x, y: at_least(x, _as_lanes(y)))
_define(formulas.where, lambda c, x, y: lambda c, x, y: where(c, _as_lanes(x), _as_lanes(y)))

for _, _function in inspect.getmembers(formulas, inspect.isfunction):
    own = _function.__module__ == formulas.__name__
    if own and _function.__name__ not in ("log", "exp", "at_least", "where", "term_at_zero"):
        register_jitable(**_INLINED)(_function)


LOSSES, WEIGHTS, LEASTS = formulas.LOSSES, formulas.WEIGHTS, formulas.LEASTS
