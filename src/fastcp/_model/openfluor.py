"""Writing the spectra of a fluorescence model in the text format of the OpenFluor database.

docs/published.md describes the format. `_files/openfluor.py` reads it.
"""

from __future__ import annotations

import datetime
import math
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from .._inputs.coordinates import numbers_of
from .._inputs.labels import Labels
from .._utils.types import Array, Mode
from .._utils.validate import check_mode, check_path, format_first
from .._utils.warnings import DataWarning, warn
from .atomic_write import write_atomically

HEADER_KEYS = (
    "name", "creator", "email", "doi", "reference", "unit", "toolbox", "date", "fluorometer",
    "nSample", "constraints", "validation", "methods", "preprocess", "sources", "ecozones",
    "description",
)  # fmt: skip
# The words that precede the checksum, in a comment line that other readers ignore.
CHECKSUM_MARK = "fastcp checksum"
_MAX_DESCRIPTION_LENGTH = 256
# OpenFluor sets negative loadings to zero. That is worth a warning if it leaves a spectrum with
# less than this congruence with the true one.
_MIN_CLIPPED_CONGRUENCE = 0.99
_WAVELENGTH_DECIMALS = 4
_LOADING_DECIMALS = 8


class Spectra(NamedTuple):
    """Rising wavelengths, and a matrix of loadings with a row for each wavelength."""

    wavelengths: Array
    loadings: Array


def checksum(excitation: Spectra, emission: Spectra) -> str:
    """A CRC-32 by which the reader detects a truncated or damaged file.

    It is computed from the values, so that it survives any change in how the text spells them.
    """
    values = np.concatenate([np.ravel(part) for part in (*excitation, *emission)])
    # Adding zero turns -0.0 into 0.0, as a spreadsheet does.
    return f"{zlib.crc32((values + 0.0).astype('<f8').tobytes()):08x}"


def write_openfluor(
    path: Any,
    factors: Sequence[Array],
    labels: Labels,
    emission: Mode,
    excitation: Mode,
    header: Mapping[str, Any],
) -> None:
    """Write the I × R `factors` of two modes as spectra. See `CPModel.to_openfluor`."""
    path = check_path(path)
    emission_mode = _check_spectral_mode("emission", emission, labels)
    excitation_mode = _check_spectral_mode("excitation", excitation, labels)
    if emission_mode == excitation_mode:
        raise ValueError(
            f"emission and excitation must be two modes, but both are mode {emission_mode}"
        )
    emission_spectra = _spectra(factors[emission_mode], labels, emission_mode)
    excitation_spectra = _spectra(factors[excitation_mode], labels, excitation_mode)
    spectral_modes = (emission_mode, excitation_mode)
    n_samples = math.prod(len(x) for mode, x in enumerate(factors) if mode not in spectral_modes)
    lines = [
        "#",
        "# Fluorescence Model",
        f"# {CHECKSUM_MARK} {checksum(excitation_spectra, emission_spectra)}",
        *_header_lines(header, n_samples),
        "#",
        "# Excitation/Emission (Ex, Em), wavelength (nm), component[n] (intensity)",
        "#",
        *_rows("Ex", excitation_spectra),
        *_rows("Em", emission_spectra),
    ]
    content = "".join(f"{line}\n" for line in lines).encode(errors="replace")
    write_atomically(path, lambda file: file.write(content))


def _check_spectral_mode(name: str, value: Mode, labels: Labels) -> int:
    """The number of the mode that the option `name` gives. Names match in upper or lower case."""
    dims = labels.dims
    if dims is None:
        raise ValueError(
            "OpenFluor needs the wavelengths, but this model has no labels: fit labelled data, or "
            "use CPModel(fit, dims=['sample', 'emission', 'excitation'], coords={'emission': …, "
            "'excitation': …})"
        )
    if isinstance(value, str) and value not in dims:
        alike = [dim for dim in dims if dim.casefold() == value.casefold()]
        if len(alike) == 1:
            value = alike[0]
    return check_mode(name, value, len(dims), dims)


def _spectra(factor: Array, labels: Labels, mode: int) -> Spectra:
    """One mode's spectra as they are written: by rising wavelength, with peaks of +1, and rounded.

    They are rounded here so that the checksum is that of the numbers that a reader will parse.
    """
    if np.iscomplexobj(factor):
        raise TypeError("OpenFluor holds real spectra only, but this model is complex")
    wavelengths = numbers_of(labels.coordinates[mode])
    if wavelengths is None:
        raise ValueError(
            f"the labels of {labels.describe(mode)} must be wavelengths in nm, but it has none, or "
            "they are not numbers: give them as CPModel(fit, dims=fit.dims, coords=…)"
        )
    order = np.argsort(wavelengths)
    wavelengths = wavelengths[order].round(_WAVELENGTH_DECIMALS)
    is_repeat = np.diff(wavelengths) == 0
    if is_repeat.any():
        raise ValueError(
            f"the labels of {labels.describe(mode)} must be different wavelengths in nm, but "
            f"{wavelengths[is_repeat.argmax()]:g} occurs twice"
        )
    loadings = factor[order].astype(float)
    # A peak keeps its sign, so the division also turns a negative spectrum upright.
    peak_rows = np.abs(loadings).argmax(axis=0)
    peaks = loadings[peak_rows, np.arange(loadings.shape[1])]
    loadings = (loadings / np.where(peaks == 0, 1, peaks)).round(_LOADING_DECIMALS)
    _warn_of_negative_loadings(loadings, labels.describe(mode))
    # Adding zero turns -0.0 into 0.0, so that no loading is written as "-0.00000000".
    return Spectra(wavelengths, loadings + 0.0)


def _warn_of_negative_loadings(loadings: Array, mode_name: str) -> None:
    # The cosine between a spectrum and its non-negative part is the ratio of their norms.
    clipped_norms = np.linalg.norm(np.maximum(loadings, 0), axis=0)
    is_distorted = clipped_norms < _MIN_CLIPPED_CONGRUENCE * np.linalg.norm(loadings, axis=0)
    if is_distorted.any():
        components = format_first(np.flatnonzero(is_distorted).tolist(), 5)
        warn(
            f"component {components} has large negative loadings in {mode_name}. They are written "
            "as they are, but OpenFluor sets them to zero: fit with nonneg=True",
            DataWarning,
        )


def _header_lines(header: Mapping[str, Any], n_samples: int) -> list[str]:
    """A line for each of `HEADER_KEYS`, with the user's value, a default, or nothing."""
    for key in header:
        if key not in HEADER_KEYS:
            raise TypeError(f"OpenFluor's header has no {key!r}, only {', '.join(HEADER_KEYS)}")
    defaults = {
        "toolbox": f"fastcp {import_module('fastcp').__version__}",
        "date": datetime.date.today(),
        # A model that was read from OpenFluor has one placeholder sample, which is no true count.
        "nSample": n_samples if n_samples > 1 else None,
    }
    values = {**defaults, **header}
    texts = {key: _on_one_line(values.get(key)) for key in HEADER_KEYS}
    if len(texts["description"]) > _MAX_DESCRIPTION_LENGTH:
        warn(
            f"the description has {len(texts['description'])} characters, and OpenFluor asks for "
            f"at most {_MAX_DESCRIPTION_LENGTH}: shorten it before you submit the file",
            UserWarning,
        )
    return [f"{key}\t{text}" for key, text in texts.items()]


def _on_one_line(value: Any) -> str:
    """A value of the header as text without tabs, line breaks or other control characters."""
    if value is None:
        return ""
    if isinstance(value, list | tuple):
        value = ", ".join(map(str, value))
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", str(value)).strip()


def _rows(tag: str, spectra: Spectra) -> Iterable[str]:
    """A line for each wavelength: the `tag` Ex or Em, the wavelength, and the R loadings."""
    for wavelength, loadings in zip(*spectra, strict=True):
        cells = [tag, np.format_float_positional(wavelength, trim="-")]
        cells += [f"{loading:.{_LOADING_DECIMALS}f}" for loading in loadings]
        yield "\t".join(cells)
