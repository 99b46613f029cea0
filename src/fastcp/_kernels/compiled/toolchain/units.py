"""The units of compiled code. Each is built and filed apart, so an edit rebuilds only its own."""

from __future__ import annotations

import marshal
import zlib
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

from ..target import DESCRIPTION


class Unit(NamedTuple):
    """Modules, named as from `source/`. A test holds them against the imports."""

    # Those whose `EXPORTS` the unit holds, and the others that shape its code.
    exporting: tuple[str, ...]
    others: tuple[str, ...]


UNITS = {
    "products": Unit(("walk",), ("register_tiles", "walk_records", ".blocking")),
    "passes": Unit(
        ("product_tasks", "projection_loops", "worker_loops", "mask_loops"),
        ("lanes", "walk_records", ".blocking", ".workers"),
    ),
    "updates": Unit(("update_loops", "gram_loops", "block_loops"), ("lanes", "factorising")),
    "columns": Unit(("column_loops",), ("..columns",)),
    "sweeps": Unit(("sweep_loops", "sweep_solves"), ("lanes", "factorising")),
    "lists": Unit(("list_loops",), ("lanes",)),
    "losses": Unit(("entry_loops",), ("lanes", "lane_functions", "..formulas")),
}
SHARED = ("addresses", "vector_ir", ".sizes", ".target", ".toolchain.build", "..constants")
SOURCE = __package__.rpartition(".")[0] + ".source"


@cache
def key_of(unit: str) -> str:
    """All that a unit's code depends on: its modules and the CPU."""
    exporting, others = UNITS[unit]
    checksum = 0
    for name in (*exporting, *others, *SHARED):
        checksum = zlib.crc32(_text_of(name), checksum)
    return f"{unit} {checksum:08x} {DESCRIPTION}"


def kernel_key() -> str:
    """A short name for all the units together."""
    return " ".join(["build", *(f"{zlib.crc32(key_of(unit).encode()):08x}" for unit in UNITS)])


@cache
def _text_of(name: str) -> bytes:
    """Through the module's loader, which may read a zip file, or have only frozen code."""
    spec: Any = find_spec(f".{name}", SOURCE)
    try:
        return bytes(spec.loader.get_data(spec.origin))
    except (AttributeError, OSError):
        # Later versions of the format depend on counts of references.
        return marshal.dumps(spec.loader.get_code(spec.name), 2)
