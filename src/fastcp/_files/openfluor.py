"""Reading a fluorescence model in the text format of the OpenFluor database.

A file has comments after "#", a header of keys and values, and then the rows of loadings: "Ex" or
"Em", a wavelength, and one loading for each component. `_model/openfluor.py` writes it.

The format has no formal grammar, and people edit the files in spreadsheets. The rows are therefore
read with tabs, spaces, commas, semicolons or bars between the cells and with either decimal mark,
and the header is skipped.
"""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._model.model import CPModel
from .._model.openfluor import CHECKSUM_MARK, HEADER_KEYS, Spectra, checksum
from .text_reader import text_lines

_DIMS = ("sample", "emission", "excitation")
# A file is recognised by a row of loadings or by its title, within this many lines.
_MAX_HEADER_LINES = 500
_TITLE = re.compile(r'"?#\s*fluorescence model', re.IGNORECASE)
_CHECKSUM = re.compile(rf"{CHECKSUM_MARK}\W+([0-9a-f]{{8}})\b", re.IGNORECASE)
# A line's first word, which may be quoted, and the separator after it unless that is white space.
_FIRST_SEPARATOR = re.compile(r'"?\w*"? *([,;|])')
# A number with a decimal point or a decimal comma.
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?", re.IGNORECASE)
_KNOWN_KEYS = {key.lower() for key in HEADER_KEYS}
_ROW_TAGS = ("ex", "em")
# eempy appends the scores of its samples in rows with this tag.
_SCORE_TAG = "score"


class _Line(NamedTuple):
    """A line that is neither blank nor a comment, as its cells."""

    # The line's number in the file, from 1.
    number: int
    cells: list[str]
    is_comma_separated: bool

    @property
    def tag(self) -> str:
        return self.cells[0].lower()

    @property
    def is_row(self) -> bool:
        """Whether the line begins like a row of loadings, with Ex or Em and a wavelength."""
        return self.tag in _ROW_TAGS and len(self.cells) > 1 and _is_number(self.cells[1])

    def error(self, problem: str) -> ValueError:
        return ValueError(f"line {self.number}, {' '.join(self.cells)[:60]!r}, {problem}")


def is_openfluor(path: str) -> bool:
    """Whether a text file has, near its start, a row of loadings or OpenFluor's title."""
    has_title = False
    with text_lines(path) as lines:
        for number, text in enumerate(islice(lines, _MAX_HEADER_LINES), 1):
            has_title = has_title or _TITLE.match(text) is not None
            line = _parse_line(number, text)
            if line is None:
                continue
            if line.is_row:
                return True
            if all(map(_is_number, line.cells)):
                # Tensor Toolbox and FROSTT files have a line of plain numbers near their start.
                return False
    return has_title


def read_openfluor(path: str) -> CPModel:
    """The spectra as the file has them, with weights of 1 and one sample whose scores are 1."""
    with text_lines(path) as lines:
        texts = list(lines)
    rows = list(_loading_rows(texts))
    excitation = _spectra(rows, "Ex")
    emission = _spectra(rows, "Em")
    _refuse_ambiguous_commas(rows)
    _verify_checksum(texts, excitation, emission)
    scores = np.ones((1, emission.loadings.shape[1]))
    return CPModel(
        None,
        [scores, emission.loadings, excitation.loadings],
        dims=_DIMS,
        coords={"emission": emission.wavelengths, "excitation": excitation.wavelengths},
    )


def _parse_line(number: int, text: str) -> _Line | None:
    """A line as its non-empty cells, or None if it is blank or a comment."""
    # Old Windows tools end a file with Ctrl-Z, and word processors have a minus sign of their own.
    text = text.replace("\x1a", " ").replace("−", "-").strip()
    if text.lstrip('"').startswith("#"):
        return None
    found = _FIRST_SEPARATOR.match(text)
    separator = found[1] if found else None
    cells = text.split()
    if separator:
        with suppress(csv.Error):
            cells = next(csv.reader([text], delimiter=separator))
    # Spreadsheets pad each line with empty cells, to the width of the longest.
    cells = [cell.strip().strip('"') for cell in cells]
    cells = [cell for cell in cells if cell]
    return _Line(number, cells, separator == ",") if cells else None


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _loading_rows(texts: Iterable[str]) -> Iterator[_Line]:
    """The rows of loadings, checked to be of one length. Other lines must come before them."""
    first_row = None
    for number, text in enumerate(texts, 1):
        if "\0" in text:
            raise ValueError(f"it is damaged: line {number} holds binary data")
        line = _parse_line(number, text)
        if line is None or line.tag == _SCORE_TAG:
            continue
        if not line.is_row:
            if first_row is not None or _is_malformed_row(line):
                raise line.error("should be Ex or Em, a wavelength, and the loadings")
            continue
        first_row = first_row or line
        if len(line.cells) < 3:
            raise line.error("has no loadings")
        if len(line.cells) != len(first_row.cells):
            raise line.error(
                f"has {len(line.cells) - 2} loading(s), where line {first_row.number} has "
                f"{len(first_row.cells) - 2}: every row needs one for each component"
            )
        yield line


def _is_malformed_row(line: _Line) -> bool:
    """Whether a line before the first valid row is itself a row, with a wrong tag or wavelength.

    Such a line would otherwise be skipped as a part of the header, and its loadings lost.
    """
    are_headings = any("wavelength" in cell.lower() for cell in line.cells)
    if line.tag in _KNOWN_KEYS or are_headings or len(line.cells) < 3:
        return False
    if line.tag in _ROW_TAGS:
        return _is_number(line.cells[-1])
    # Without a valid tag, it takes two numbers at the end to tell a row from a line of the header.
    return all(map(_is_number, line.cells[-2:]))


def _values(row: _Line) -> list[float]:
    """A row's wavelength and loadings, as finite numbers."""
    values = []
    for cell in row.cells[1:]:
        value = float(cell.replace(",", ".")) if _is_number(cell) else math.nan
        if not math.isfinite(value):
            raise row.error(f"has {cell[:20]!r}, which is not a finite number")
        values.append(value)
    return values


def _spectra(all_rows: list[_Line], tag: str) -> Spectra:
    """The spectra in the rows with this `tag`, "Ex" or "Em", sorted by wavelength."""
    rows = [row for row in all_rows if row.tag == tag.lower()]
    if not rows:
        raise ValueError(f"it has no rows that begin with {tag}, so it is truncated or incomplete")
    table = np.array([_values(row) for row in rows])
    order = np.argsort(table[:, 0], kind="stable")
    table = table[order]
    is_repeat = np.diff(table[:, 0]) == 0
    if is_repeat.any():
        position = is_repeat.argmax()
        original = rows[order[position]]
        repeat = rows[order[position + 1]]
        raise repeat.error(
            f"repeats the wavelength of line {original.number}: a file holds one model, "
            "with one row for each wavelength"
        )
    return Spectra(table[:, 0], table[:, 1:])


def _refuse_ambiguous_commas(rows: list[_Line]) -> None:
    """Refuse a comma-separated file whose loadings are all whole numbers.

    Its commas may be decimal marks too, so that 0,25 has been read as the loadings 0 and 25.
    """
    are_whole = all(cell.lstrip("+-").isdecimal() for row in rows for cell in row.cells[2:])
    if are_whole and rows[0].is_comma_separated:
        raise rows[0].error(
            "has commas between its cells and no decimal point, so its numbers cannot be told "
            "apart: save the file with tabs between the cells"
        )


def _verify_checksum(texts: Iterable[str], excitation: Spectra, emission: Spectra) -> None:
    """Raise ValueError if a comment holds a checksum that the spectra do not have.

    Only the files that fastcp wrote have such a comment.
    """
    for number, text in enumerate(texts, 1):
        if not text.lstrip('" ').startswith("#"):
            continue
        found = _CHECKSUM.search(text)
        if found and found[1].lower() != checksum(excitation, emission):
            raise ValueError(
                "it is truncated or damaged: its numbers are not those that were written. If you "
                f"changed or rounded them on purpose, delete line {number}, which has the checksum"
            )
