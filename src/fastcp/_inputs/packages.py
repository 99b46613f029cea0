"""The library that an object comes from, told by its class without importing any package."""

from __future__ import annotations

from functools import lru_cache
from importlib import import_module
from typing import Any


def packages_of(value: Any) -> tuple[str, ...]:
    """The top-level packages of the value's class and of its bases, the nearest first."""
    return _packages(type(value))  # type: ignore[arg-type]


@lru_cache(maxsize=256)
def _packages(kind: type) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(base.__module__).partition(".")[0] for base in kind.__mro__))


def is_dask(value: Any) -> bool:
    return "dask" in packages_of(value)


def required(package: str, purpose: str) -> Any:
    """Import an optional package, or raise an error that says what needs it and how to get it."""
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error
