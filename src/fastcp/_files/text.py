"""The Tensor Toolbox's text formats: tensor, matrix, sptensor and ktensor."""

from __future__ import annotations

import codecs
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Literal

import numpy as np

from .._sizes import check_memory
from .._types import Array, Shape
from .._validate import format_shape
from .._warnings import DataWarning, warn
from .sparse import densify

_BATCH_CHARACTERS = 2**20
_BASES = {"indices-start-at-zero": 0, "indices-start-at-one": 1}
_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


class _Reader:
    """The words of a file, with errors that name the line."""

    def __init__(self, file: IO[str], size: int) -> None:
        self._file, self._size = file, size
        self._line = 0
        self._put_back: list[str] = []

    def words(self, what: str) -> list[str]:
        """The next line that is not blank."""
        while (
            line := self._put_back.pop()
            if self._put_back
            else self._file.readline(_BATCH_CHARACTERS)
        ):
            self._line += 1
            if words := _words(line):
                return words
        raise ValueError(f"it is truncated: it ends where {what} should be")

    def integers(self, what: str, count: int) -> Shape:
        words = self.words(what)
        if len(words) != count or not all(word.isdecimal() for word in words):
            raise ValueError(
                f"line {self._line} should be {what}, {count} whole number(s), "
                f"but is {_quote(words)}"
            )
        return tuple(map(int, words))

    def shape(self) -> Shape:
        return self.integers("the sizes", self.integers("the order", 1)[0])

    def numbers(self, count: int, what: str, columns: int = 0) -> Array:
        """The next `count` numbers. With `columns`, each line must have that many."""
        if 2 * count > self._size:
            raise ValueError(
                f"it is truncated, or its header is wrong: {what} cannot fit in {self._size} bytes"
            )
        check_memory(f"reading {what}", 8 * count)
        values, done = np.empty(count), 0
        while done < count:
            if not (lines := self._put_back[::-1] or self._file.readlines(_BATCH_CHARACTERS)):
                raise ValueError(
                    f"it is truncated: {what} has {count} numbers, but it ends after {done}"
                )
            self._put_back = []
            batch = self._convert(lines, count - done, columns)
            values[done : done + len(batch)] = batch
            done += len(batch)
        return values

    def _convert(self, lines: list[str], wanted: int, columns: int) -> Array:
        words = "".join(lines).split()
        if len(words) <= wanted and (not columns or all(len(s.split()) == columns for s in lines)):
            try:
                values = np.array(words, float)
            except ValueError:
                pass
            else:
                self._line += len(lines)
                return values
        return self._convert_by_line(lines, wanted, columns)

    def _convert_by_line(self, lines: list[str], wanted: int, columns: int) -> Array:
        values: list[float] = []
        self._put_back = lines[::-1]
        while self._put_back and len(values) < wanted:
            words, self._line = _words(self._put_back.pop()), self._line + 1
            if words and (
                len(words) != (columns or len(words)) or len(values) + len(words) > wanted
            ):
                raise ValueError(
                    f"line {self._line} has the wrong number of values: {_quote(words)}"
                )
            try:
                values += map(float, words)
            except ValueError:
                hint = "numbers need a decimal point, and spaces between them"
                raise ValueError(f"line {self._line} is {_quote(words)}, but {hint}") from None
        return np.array(values)

    def finish(self) -> None:
        try:
            words = self.words("")
        except ValueError:
            return
        raise ValueError(f"line {self._line}, {_quote(words)}, is more than the header announces")


def _words(line: str) -> list[str]:
    """Old Windows tools end a file with Ctrl-Z, and GenTen allows comments after //."""
    return line.partition("//")[0].replace("\x1a", " ").split()


def _quote(words: list[str]) -> str:
    return repr(" ".join(words)[:60])


@contextmanager
def _opened(path: str) -> Iterator[_Reader]:
    with open(path, "rb") as raw:
        start = raw.read(4)
    encoding = next((name for mark, name in _ENCODINGS if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and start.count(0) == 2:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    with open(path, encoding=encoding, errors="replace") as file:
        reader = _Reader(file, os.path.getsize(path))
        yield reader
        reader.finish()


def _kind(reader: _Reader) -> tuple[str, list[str]]:
    kind, *rest = (word.lower() for word in reader.words("the kind of tensor"))
    if kind not in ("tensor", "matrix", "sptensor", "ktensor"):
        raise ValueError(
            "its format is none of .npy, .npz, MATLAB, HDF5 and Tensor Toolbox text, which begins "
            f"with 'tensor', 'sptensor', 'ktensor' or 'matrix', not with {kind[:20]!r}"
        )
    return kind, rest


def read_tensor(path: str, index_base: int | None) -> Array:
    with _opened(path) as reader:
        kind, flags = _kind(reader)
        if kind == "ktensor":
            raise ValueError("it holds a model (ktensor): use load_model")
        if kind != "sptensor":
            return _dense(reader, "C" if kind == "matrix" else "F")
        shape = reader.shape()
        (count,), columns = reader.integers("the number of entries", 1), len(shape) + 1
        rows = reader.numbers(count * columns, f"a list of {count} entries", columns).reshape(
            -1, columns
        )
    if index_base is None:
        stated = [_BASES[flag] for flag in flags if flag in _BASES]
        index_base = stated[0] if stated else _infer_base(shape, rows[:, :-1])
    return densify(shape, rows[:, :-1], rows[:, -1], index_base)


def _dense(reader: _Reader, order: Literal["C", "F"]) -> Array:
    shape = reader.shape()
    return reader.numbers(math.prod(shape), f"a {format_shape(shape)} array").reshape(
        shape, order=order
    )


def _infer_base(shape: Shape, subscripts: Array) -> int:
    if (subscripts == 0).any():
        return 0
    if subscripts.size and not (subscripts == shape).any():
        warn(
            "the indices fit counting from 1, as the Tensor Toolbox does, and from 0, as GenTen "
            "does. They are counted from 1: pass index_base to say which is right",
            DataWarning,
        )
    return 1


def read_model(path: str) -> tuple[Array, list[Array]]:
    with _opened(path) as reader:
        if (kind := _kind(reader)[0]) != "ktensor":
            raise ValueError(f"it holds data ({kind}), not a model: use load_tensor")
        shape = reader.shape()
        weights = reader.numbers(reader.integers("the rank", 1)[0], "the weights")
        factors: list[Array] = []
        for size in shape:
            if reader.words("a factor")[0].lower() != "matrix":
                raise ValueError(f"factor {len(factors)} does not begin with 'matrix'")
            factors.append(_dense(reader, "C"))
            if factors[-1].shape != (size, len(weights)):
                raise ValueError(
                    f"factor {len(factors) - 1} is not {size}×{len(weights)}, as the header says"
                )
    return weights, factors
