"""Words and numbers from a text file, in whichever Unicode encoding it was saved."""

from __future__ import annotations

import codecs
import gzip
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np

from .._utils.sizes import check_memory
from .._utils.types import Array, Shape

_BATCH_CHARACTERS = 2**20
_MAX_WORD_LENGTH = 100
_GZIP_MARK = b"\x1f\x8b"
# The largest factor by which deflate, the compression of gzip and of MATLAB, can shrink data.
MAX_COMPRESSION_RATIO = 1032
# Byte order marks. UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


class TextReader:
    """Reads the words and numbers of a file, with errors that name the line.

    `size` is an upper bound on the length of the text. The argument `what` of the methods describes
    what is expected, for those errors.
    """

    def __init__(self, file: IO[str], size: int) -> None:
        self._file = file
        self._size = size
        self._line_number = 0
        self.last_line = ""
        # A stack of lines that have been taken from the file, and are to be read next.
        self._put_back: list[str] = []

    def words(self, what: str) -> list[str]:
        """The words of the next line that has any."""
        while line := self._next_line():
            self._line_number += 1
            words = _words(line)
            if words:
                self.last_line = line
                return words
        raise ValueError(f"it is truncated: it ends where {what} should be")

    def peek(self) -> list[str]:
        """The words of the next line that has any, without consuming that line."""
        words = self.words("the data")
        self._line_number -= 1
        self._put_back.append(" ".join(words) + "\n")
        return words

    def table(self, columns: int = 0) -> Array:
        """All remaining lines as a matrix. A `peek` must come first.

        Each line must have `columns` numbers, or by default as many as the first.
        """
        columns = columns or len(_words(self._put_back[-1]))
        batches = []
        count = 0
        while lines := self._put_back[::-1] or self._next_lines():
            self._put_back = []
            batches.append(self._convert(lines, columns * len(lines), columns))
            count += len(batches[-1])
            check_memory("reading its entries", 16 * count)
        return np.concatenate(batches).reshape(-1, columns)

    def _next_line(self) -> str:
        return self._put_back.pop() if self._put_back else self._file.readline(_BATCH_CHARACTERS)

    def _next_lines(self, in_pieces: bool = False) -> list[str]:
        """A batch of whole lines. With `in_pieces`, a very long one is cut between two words."""
        text = self._file.read(_BATCH_CHARACTERS)
        rest = self._file.readline(_BATCH_CHARACTERS)
        text += rest
        is_cut_off = len(rest) == _BATCH_CHARACTERS and not rest.endswith("\n")
        if is_cut_off:
            end_of_word = self._read_end_of_word() if in_pieces else None
            if end_of_word is None:
                line = self._line_number + text.count("\n") + 1
                raise ValueError(f"line {line} is too long: over {_BATCH_CHARACTERS:,} characters")
            text += end_of_word
        return io.StringIO(text).readlines()

    def _read_end_of_word(self) -> str | None:
        """The characters up to and including the next space, or None if there are too many."""
        characters = ""
        for _ in range(_MAX_WORD_LENGTH):
            last = self._file.read(1)
            characters += last
            if not last.strip():
                return characters
        return None

    def integers(self, what: str, count: int) -> Shape:
        """The next line, which must have exactly `count` non-negative integers."""
        words = self.words(what)
        if len(words) != count or not all(word.isdecimal() for word in words):
            expected = f"{what}, {count} whole number(s)"
            found = _quote(words)
            raise ValueError(f"line {self._line_number} should be {expected}, but is {found}")
        return tuple(map(int, words))

    def shape(self) -> Shape:
        """A line with the order of a tensor, and then a line with its sizes."""
        (order,) = self.integers("the order", 1)
        return self.integers("the sizes", order)

    def numbers(self, count: int, what: str, columns: int = 0) -> Array:
        """The next `count` numbers. With `columns`, each line must have that many."""
        # Each number takes at least a digit and a space.
        if 2 * count > self._size:
            cause = f"{what} cannot fit in {self._size} bytes"
            raise ValueError(f"it is truncated, or its header is wrong: {cause}")
        check_memory(f"reading {what}", 8 * count)
        values = np.empty(count)
        done = 0
        while done < count:
            lines = self._put_back[::-1] or self._next_lines(in_pieces=not columns)
            if not lines:
                cause = f"{what} has {count} numbers, but it ends after {done}"
                raise ValueError(f"it is truncated: {cause}")
            self._put_back = []
            batch = self._convert(lines, count - done, columns)
            values[done : done + len(batch)] = batch
            done += len(batch)
        return values

    def _convert(self, lines: list[str], wanted: int, columns: int) -> Array:
        """Up to `wanted` numbers from a batch of lines.

        The batch is converted at once if possible. One with comments, errors or further content is
        converted line by line, and its unused lines are put back.
        """
        words = "".join(lines).split()
        has_right_columns = not columns or all(len(line.split()) == columns for line in lines)
        if len(words) <= wanted and has_right_columns:
            try:
                values = np.array(words, float)
            except ValueError:
                pass
            else:
                self._line_number += len(lines)
                return values
        return self._convert_by_line(lines, wanted, columns)

    def _convert_by_line(self, lines: list[str], wanted: int, columns: int) -> Array:
        values: list[float] = []
        self._put_back = lines[::-1]
        while self._put_back and len(values) < wanted:
            self._line_number += 1
            words = _words(self._put_back.pop())
            if words:
                values += self._convert_line(words, wanted - len(values), columns)
        return np.array(values)

    def _convert_line(self, words: list[str], max_count: int, columns: int) -> list[float]:
        if len(words) > max_count or (columns and len(words) != columns):
            raise ValueError(
                f"line {self._line_number} has the wrong number of values: {_quote(words)}"
            )
        try:
            return list(map(float, words))
        except ValueError:
            hint = "numbers need a decimal point, and spaces between them"
            raise ValueError(f"line {self._line_number} is {_quote(words)}, but {hint}") from None

    def finish(self) -> None:
        """Raise an error if anything but blank lines and comments is left."""
        try:
            words = self.words("")
        except ValueError:
            return
        raise ValueError(
            f"line {self._line_number}, {_quote(words)}, is more than the header announces"
        )


def _words(line: str) -> list[str]:
    """The words of a line, without its comment.

    Comments follow // in GenTen and # in FROSTT. Old Windows tools end a file with Ctrl-Z.
    """
    return line.partition("//")[0].partition("#")[0].replace("\x1a", " ").split()


def _quote(words: list[str]) -> str:
    return repr(" ".join(words)[:60])


@contextmanager
def open_text(path: str) -> Iterator[TextReader]:
    """A reader of the file, which must have been read to its end on leaving."""
    max_size = os.path.getsize(path) * (MAX_COMPRESSION_RATIO if _is_gzipped(path) else 1)
    with _decoded(path) as file:
        reader = TextReader(file, max_size)
        yield reader
        reader.finish()


@contextmanager
def text_lines(path: str) -> Iterator[Iterator[str]]:
    """The lines of the file. One of more than a million characters comes in pieces."""
    with _decoded(path) as file:
        yield iter(partial(file.readline, _BATCH_CHARACTERS), "")


def _is_gzipped(path: str) -> bool:
    with open(path, "rb") as raw:
        return raw.read(2) == _GZIP_MARK


def _decoded(path: str) -> IO[str]:
    """The file as text, with any line ending. Bytes that are not Unicode become U+FFFD."""
    opener: Any = gzip.open if _is_gzipped(path) else open
    with opener(path, "rb") as raw:
        start = raw.read(4)
    encoding = next((name for mark, name in _ENCODINGS if start.startswith(mark)), "utf-8-sig")
    # Without a byte order mark, UTF-16 shows itself by a zero byte in each ASCII character.
    if encoding == "utf-8-sig" and start.count(0) == 2:
        encoding = "utf-16-le" if start[0] else "utf-16-be"
    file: IO[str] = opener(path, "rt", encoding=encoding, errors="replace")
    return file
