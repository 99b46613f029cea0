"""Compiling units into object code that needs no Numba to run."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from ..target import TRIPLE, target_machine
from .units import SOURCE, UNITS

_CODES = {"int": "i", "float": "d", "ArrayObject": "O", "None": "v"}
_TYPES = {"i": ir.IntType(64), "d": ir.DoubleType(), "O": ir.IntType(64), "v": ir.VoidType()}


def compile_unit(unit: str) -> bytes:
    """A line of name:types for each function, with the result's type first, then the object."""
    sources = (importlib.import_module(f"{SOURCE}.{name}") for name in UNITS[unit].exporting)
    entries, bodies, table = ir.Module(), [], []
    for function in (function for source in sources for function in source.EXPORTS):
        signature = inspect.signature(function)
        names = signature.return_annotation, *(p.annotation for p in signature.parameters.values())
        codes = "".join(_CODES[name] for name in names)
        symbol, body = _compile_function(function, codes)
        _add_entry(entries, f"fastcp_{function.__name__}", symbol, codes)
        bodies.append(body)
        table.append(f"{function.__name__}:{codes}")
    return " ".join(table).encode() + b"\n" + _object_code(entries, bodies)


def _compile_function(function: Callable[..., Any], codes: str) -> tuple[str, Any]:
    """The symbol of the function in Numba's calling convention, and the module that has it."""
    import numba

    result, *arguments = ({"d": numba.float64, "v": numba.void}.get(c, numba.int64) for c in codes)
    compiled = numba.cfunc(result(*arguments), error_model="numpy")(function)
    body = binding.parse_assembly(compiled.inspect_llvm())
    return compiled.native_name.removeprefix("cfunc."), body


def _add_entry(module: Any, name: str, symbol: str, codes: str) -> None:
    """A C function in place of Numba's own, which needs Numba's runtime to report errors."""
    result, *arguments = (_TYPES[code] for code in codes)
    entry = ir.Function(module, ir.FunctionType(result, arguments), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    # Numba's functions return a status, and write their result and any error through pointers.
    slots = [builder.alloca(_TYPES["d" if codes[0] == "d" else "i"]), builder.alloca(_TYPES["i"])]
    inner = ir.FunctionType(ir.IntType(32), [*(slot.type for slot in slots), *arguments])
    builder.call(ir.Function(module, inner, symbol), [*slots, *entry.args])
    if codes[0] == "v":
        builder.ret_void()
    else:
        builder.ret(builder.load(slots[0]))


def _object_code(entries: Any, bodies: list[Any]) -> bytes:
    machine = target_machine()
    entries.triple, entries.data_layout = TRIPLE, bodies[0].data_layout
    module = binding.parse_assembly(str(entries))
    for body in bodies:
        # With this linkage only what the entries reach is linked in.
        for value in (*body.functions, *body.global_variables):
            if not value.is_declaration and value.linkage.name in ("external", "common"):
                value.linkage = "linkonce_odr"
        module.link_in(body)
    module.verify()
    values = (*module.functions, *module.global_variables)
    if needed := [v.name for v in values if v.is_declaration and not v.name.startswith("llvm.")]:
        raise RuntimeError(f"the kernel would need symbols from outside: {', '.join(needed)}")
    return bytes(machine.emit_object(module))
