"""The units of compiled code. Each is compiled apart, so an edit rebuilds only its own."""

from __future__ import annotations

import os
import sys
import zlib
from collections.abc import Iterable
from importlib.util import resolve_name
from typing import Any, NamedTuple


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
SHARED = (
    "addresses",
    "vector_ir",
    ".sizes",
    ".target",
    ".toolchain.compiler",
    ".toolchain.targets",
    "..constants",
)
SOURCE = __package__.rpartition(".")[0] + ".source"


def unit_checksum(unit: str) -> str:
    """The checksum of the modules that a unit's object code depends on."""
    exporting, others = UNITS[unit]
    return _checksum([*exporting, *others, *SHARED])


def kernel_checksum() -> str:
    """The checksum of the modules that the shared library depends on."""
    names = {*SHARED, ".toolchain.linker", ".toolchain.units"}
    for exporting, others in UNITS.values():
        names.update(exporting, others)
    return _checksum(sorted(names))


def has_source() -> bool:
    """False in a frozen program, which holds only bytecode."""
    try:
        _source_of(".toolchain.units")
    except (OSError, AttributeError):
        return False
    return True


def _checksum(names: Iterable[str]) -> str:
    checksum = 0
    for name in names:
        checksum = zlib.crc32(_source_of(name), checksum)
    return f"{checksum:08x}"


def _source_of(name: str) -> bytes:
    """The text of a module, read through the package's loader, which may read a zip file."""
    package: Any = sys.modules["fastcp"]
    _, *parts = resolve_name(f".{name}", SOURCE).split(".")
    path = os.path.join(package.__path__[0], *parts) + ".py"
    return bytes(package.__spec__.loader.get_data(path))
