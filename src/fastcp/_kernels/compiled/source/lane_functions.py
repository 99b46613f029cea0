"""The functions of `_kernels/formulas.py`, compiled for vectors of eight doubles.

The logarithm and the exponential are written out here, because the kernel has no maths library.
"""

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
from .lanes import lane_intrinsic, lanes, maximum, splat, where
from .vector_ir import I64, VectorBuilder

_INTEGERS = ir.VectorType(I64, LANES)
# log 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
# Adding this to a double rounds it to an integer, and leaves that in the lowest bits.
_ROUNDING_SHIFT = 1.5 * 2.0**52


def _bits(number: float) -> int:
    """The bit pattern of a double, as an integer."""
    return int(np.float64(number).view(np.int64))


def _log_coefficients() -> list[float]:
    """The coefficients of a polynomial near (log(1 + t) − t) / t², for √½ ≤ 1 + t ≤ √2."""
    series = [(-1) ** (k + 1) / (k + 2) for k in range(60)]
    fit = np.polynomial.Chebyshev.interpolate(
        np.polynomial.Polynomial(series), 18, domain=[0.5**0.5 - 1, 2**0.5 - 1]
    )
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)


class _Arithmetic:
    """Emits arithmetic whose operands are LLVM vectors or Python floats."""

    def __init__(self, code: VectorBuilder) -> None:
        self._code = code

    def vector(self, value: Any) -> Any:
        """A float as a constant vector. A vector is returned as it is."""
        if isinstance(value, float):
            return self._code.vector([float(value)] * LANES)
        return value

    def fused(self, first: Any, second: Any, added: Any) -> Any:
        """first · second + added, fused where the CPU can."""
        arguments = [self.vector(value) for value in (first, second, added)]
        return self._code.call(f"llvm.fmuladd.v{LANES}f64", self._code.vector, arguments)

    def polynomial(self, coefficients: Sequence[Any], x: Any) -> Any:
        """Σ coefficients[n] · xⁿ by Estrin's scheme, whose steps overlap, unlike Horner's."""
        terms = list(coefficients)
        while len(terms) > 1:
            pairs = [self.fused(b, x, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            # An odd last term goes on to the next round as it is.
            terms = pairs + terms[2 * len(pairs) :]
            x = self._code.ir.fmul(x, x)
        return terms[0]


def _integers(number: int) -> Any:
    return _INTEGERS([number] * LANES)


@lane_intrinsic(lanes(lanes))
def _log(code: VectorBuilder, x: Any) -> Any:
    """The logarithm of positive normal numbers. Infinity and NaN give NaN."""
    builder = code.ir
    arithmetic = _Arithmetic(code)
    # Write x = 2**k · (1 + t) with √½ ≤ 1 + t < √2. After this shift the exponent's bits hold k.
    shifted = builder.add(builder.bitcast(x, _INTEGERS), _integers(_bits(1.0) - _bits(0.5**0.5)))
    fraction = builder.and_(shifted, _integers(2**52 - 1))
    mantissa = builder.add(fraction, _integers(_bits(0.5**0.5)))
    t = builder.fsub(builder.bitcast(mantissa, code.vector), arithmetic.vector(1.0))
    # The biased exponent becomes a double as the low bits of 2**52.
    biased = builder.or_(builder.lshr(shifted, _integers(52)), _integers(_bits(2.0**52)))
    k = builder.fsub(builder.bitcast(biased, code.vector), arithmetic.vector(2.0**52 + 1023))
    t_squared = builder.fmul(t, t)
    log_mantissa = arithmetic.fused(t_squared, arithmetic.polynomial(_log_coefficients(), t), t)
    result = arithmetic.fused(k, math.log(2), log_mantissa)
    # Adding 0 · x gives NaN where x is infinite or NaN.
    return arithmetic.fused(x, 0.0, result)


@lane_intrinsic(lanes(lanes))
def _exp(code: VectorBuilder, x: Any) -> Any:
    """The exponential. Arguments below −700 count as −700, and those above 709 give infinity."""
    builder = code.ir
    arithmetic = _Arithmetic(code)
    lowest = arithmetic.vector(-700.0)
    x = builder.select(builder.fcmp_ordered("<", x, lowest), lowest, x)
    # Write x = k · log 2 + t with an integer k, so that exp(x) = 2**k · exp(t).
    shifted = arithmetic.fused(x, 1 / math.log(2), _ROUNDING_SHIFT)
    k = builder.fsub(shifted, arithmetic.vector(_ROUNDING_SHIFT))
    t = arithmetic.fused(k, -_LN2_LOW, arithmetic.fused(k, -_LN2_HIGH, x))
    exp_t = arithmetic.polynomial([1 / math.factorial(n) for n in range(14)], t)
    # Adding k to the exponent's bits of 1.0 gives 2**k.
    exponent = builder.shl(builder.bitcast(shifted, _INTEGERS), _integers(52))
    power = builder.add(exponent, _integers(_bits(1.0)))
    result = builder.fmul(exp_t, builder.bitcast(power, code.vector))
    too_large = builder.fcmp_ordered(">", x, arithmetic.vector(709.0))
    return builder.select(too_large, arithmetic.vector(math.inf), result)


def _as_lanes(value: Any) -> Any:
    """A float as a vector, or a vector as it is. Only the compiled overload below has a body."""


def _as_lanes_for(kind: Any) -> Any:
    if kind == lanes:
        return lambda value: value
    return lambda value: splat(value)


_INLINED = {"forceinline": True}


def _overload(function: Any, choose: Any) -> None:
    """Give a function a compiled body, which `choose` returns for the types of the arguments."""
    overload(function, jit_options=_INLINED, strict=False)(choose)


_overload(_as_lanes, _as_lanes_for)
_overload(formulas.log, lambda x: lambda x: _log(x))
_overload(formulas.exp, lambda x: lambda x: _exp(x))
_overload(formulas.maximum, lambda x, y: lambda x, y: maximum(x, _as_lanes(y)))
_overload(formulas.where, lambda c, x, y: lambda c, x, y: where(c, _as_lanes(x), _as_lanes(y)))

# The other functions of `formulas.py` are compiled as they stand, when compiled code calls them.
_NOT_AS_THEY_STAND = ("log", "exp", "maximum", "where", "term_at_zero")
for _name, _function in inspect.getmembers(formulas, inspect.isfunction):
    if _function.__module__ == formulas.__name__ and _name not in _NOT_AS_THEY_STAND:
        register_jitable(**_INLINED)(_function)

# A module that imports the lists from here is sure that their functions have been registered.
LOSSES = formulas.LOSSES
ENTRY_WEIGHTS = formulas.ENTRY_WEIGHTS
MINIMA = formulas.MINIMA
