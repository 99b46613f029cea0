"""The units of compiled code. Each is built and filed apart, so an edit rebuilds only its own."""

from __future__ import annotations

import os
import zlib
from functools import cache

from .target import DESCRIPTION

# For each unit, the modules in `source/` whose `EXPORTS` it holds.
UNITS = {
    "products": ("walk", "worker_loops", "mask_loops"),
    "updates": ("update_loops", "gram_loops", "block_loops"),
    "columns": ("column_loops",),
    "sweeps": ("sweep_loops", "sweep_solves"),
    "lists": ("list_loops",),
    "losses": ("entry_loops",),
}

_HERE = os.path.dirname(__file__)
# For a unit, files outside `source/` whose functions it compiles.
_COMPILED_AS_WELL = {"columns": ("../columns.py",), "losses": ("../formulas.py",)}
# Files outside `source/` that shape the code, or whose constants it holds.
_ALSO_READ = ("blocking.py", "build.py", "target.py", "workers.py", "../constants.py")


@cache
def key_of(unit: str) -> str:
    """All that a unit's code depends on: the CPU, its own modules, and those of no unit."""
    foreign = {f"{name}.py" for other in UNITS.keys() - {unit} for name in UNITS[other]}
    names = sorted(set(os.listdir(os.path.join(_HERE, "source"))) - foreign)
    paths = [os.path.join("source", name) for name in names if name.endswith((".py", ".pyc"))]
    checksum = 0
    for path in (*paths, *_ALSO_READ, *_COMPILED_AS_WELL.get(unit, ())):
        with open(os.path.join(_HERE, path), "rb") as file:
            checksum = zlib.crc32(file.read(), checksum)
    return f"{unit} {checksum:08x} {DESCRIPTION}"
