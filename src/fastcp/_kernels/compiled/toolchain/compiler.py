"""Compiling one unit into an object file that needs no Numba to run.

`build` runs this as a process of its own, with the unit and the output file as arguments, because
Numba and the sizes in `target.py` fix the target when they are imported.
"""

from __future__ import annotations

import importlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding, ir

from ..target import TARGET, TRIPLE
from .units import SOURCE, UNITS

# A signature is written as a letter for the result's type, and then one for each argument's.
_CODES = {"int": "i", "float": "d", "ArrayObject": "O", "None": "v"}
_TYPES = {"i": ir.IntType(64), "d": ir.DoubleType(), "O": ir.IntType(64), "v": ir.VoidType()}


def compile_unit(unit: str) -> bytes:
    """The object file of a unit.

    It exports `fastcp_NAME` for each function, and the string `fastcp_signatures_UNIT`, which
    lists them as `NAME:SIGNATURE`.
    """
    exports = ir.Module()
    bodies = []
    signatures = []
    for name in UNITS[unit].exporting:
        for function in importlib.import_module(f"{SOURCE}.{name}").EXPORTS:
            codes = _signature_of(function)
            symbol, body = _compile_function(function, codes)
            _add_entry(exports, f"fastcp_{function.__name__}", symbol, codes)
            bodies.append(body)
            signatures.append(f"{function.__name__}:{codes}")
    _add_string(exports, f"fastcp_signatures_{unit}", " ".join(signatures))
    return _object_code(exports, bodies)


def _signature_of(function: Callable[..., Any]) -> str:
    signature = inspect.signature(function)
    arguments = [parameter.annotation for parameter in signature.parameters.values()]
    return "".join(_CODES[name] for name in [signature.return_annotation, *arguments])


def _compile_function(function: Callable[..., Any], codes: str) -> tuple[str, Any]:
    """The symbol of the function in Numba's calling convention, and the module that has it."""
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


def _add_string(module: Any, name: str, text: str) -> None:
    characters = bytearray(text.encode() + b"\0")
    kind = ir.ArrayType(ir.IntType(8), len(characters))
    string = ir.GlobalVariable(module, kind, name)
    string.initializer = ir.Constant(kind, characters)
    string.global_constant = True


def _object_code(exports: Any, bodies: list[Any]) -> bytes:
    exports.triple = TRIPLE
    exports.data_layout = bodies[0].data_layout
    module = binding.parse_assembly(str(exports))
    for body in bodies:
        # With this linkage only what the entries reach is linked in.
        for value in _symbols(body):
            if not value.is_declaration and value.linkage.name in ("external", "common"):
                value.linkage = "linkonce_odr"
        body.triple = TRIPLE
        module.link_in(body)

    undefined = []
    for value in _symbols(module):
        if value.name.startswith("llvm."):
            continue
        if value.is_declaration:
            undefined.append(value.name)
        elif not value.name.startswith("fastcp_"):
            # Numba numbers its symbols anew in each process, so two units could share a name.
            value.linkage = "internal"
        elif sys.platform == "win32":
            value.storage_class = "dllexport"
    if undefined:
        raise RuntimeError(f"the kernel would need symbols from outside: {', '.join(undefined)}")
    module.verify()

    machine = binding.Target.from_triple(TRIPLE).create_target_machine(
        cpu=TARGET.llvm_cpu, features=TARGET.llvm_features, opt=3, reloc="pic", codemodel="small"
    )
    return bytes(machine.emit_object(module))


def _symbols(module: Any) -> list[Any]:
    return [*module.functions, *module.global_variables]


if __name__ == "__main__":
    unit_name, output = sys.argv[1:]
    Path(output).write_bytes(compile_unit(unit_name))
