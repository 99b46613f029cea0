"""Telling the format of a file by its first bytes, and naming those that are not read here."""

from __future__ import annotations

import gzip
import os
import struct
import zipfile

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512
# The version and byte order that end the header, little-endian and big-endian.
_MATLAB_V5_MARKS = (b"\0\1IM", b"\1\0MI")
_HEAD = 512

# An offset, the bytes that stand there, the format, and a way to read it.
_OTHERS = (
    (0, b"\xd0\xcf\x11\xe0", "an old Excel or Office file", "pandas.read_excel"),
    (0, b"PAR1", "a Parquet table", "pandas.read_parquet and fastcp.from_table"),
    (0, b"ARROW1", "a Feather table", "pandas.read_feather and fastcp.from_table"),
    (0, b"II*\0", "a TIFF image", "the package tifffile"),
    (0, b"MM\0*", "a TIFF image", "the package tifffile"),
    (0, b"II+\0", "a TIFF image", "the package tifffile"),
    (0, b"\x89PNG", "a PNG image", "the package imageio"),
    (344, b"n+1\0", "a NIfTI image", "the package nibabel"),
    (4, b"n+2\0", "a NIfTI image", "the package nibabel"),
    (128, b"DICM", "a DICOM image", "the package pydicom"),
    (0, b"SIMPLE  =", "a FITS file", "the package astropy"),
    (0, b"\0\0\0\x64\0\0\0\x1f", "a FIF recording", "the package mne"),
    (0, b"\xffBIOSEMI", "a BDF recording", "the package mne"),
    (0, b"##TITLE", "a JCAMP-DX spectrum", "the package jcamp"),
    (0, b"CDF\x05", "NetCDF in its CDF-5 form", "the packages xarray and netCDF4"),
    (0, b"\x0e\x03\x13\x01", "an HDF4 file", "the package pyhdf"),
    (0, b"RDX", "an R workspace", "the package rdata"),
    (0, b"X\n\0\0\0", "an R object (RDS)", "the package rdata"),
    (0, b"# Created by Octave", "Octave's text", "Octave, to save it again with -v7"),
    (0, b"%%MatrixMarket", "a Matrix Market file", "scipy.io.mmread"),
    (0, b"BZh", "compressed with bzip2", "Python's bz2, to unpack it"),
    (0, b"\xfd7zXZ", "compressed with xz", "Python's lzma, to unpack it"),
    *(
        (0, bytes([0x80, n]), "a pickle", "pickle.load, if you trust its source")
        for n in range(2, 6)
    ),
    *((0, mark, "JSON", "json.load or pandas.read_json") for mark in (b"{", b"[")),
)
_BY_SUFFIX = {
    ".edf": ("an EDF recording", "the package mne"),
    ".spc": ("an SPC spectrum", "the package spectrochempy"),
    ".safetensors": ("a safetensors file", "the package safetensors"),
}


def check_readable(path: str) -> None:
    """Raise the system's own error for a file that cannot be opened, which is no damage."""
    if os.path.isdir(path):
        hint = ": pass zarr.open(path) straight to a solver" if _is_zarr(path) else ""
        raise IsADirectoryError(
            f"{path} is a {'Zarr store' if hint else 'folder, not a file'}{hint}"
        )
    open(path, "rb").close()


def format_of(path: str) -> str:
    """Raises ValueError for a format that is known, but not read here."""
    with open(path, "rb") as file:
        start = file.read(_HEAD)
    if not start.startswith(b"\x1f\x8b"):
        kind = _own_format(start) or ("hdf5" if _is_hdf5(path) else None)
        kind = _zip_format(path) if kind == "npz" else kind
        if kind in ("v5", "hdf5") and _is_hdf5(path):
            return "v7.3" if start.startswith(b"MATLAB") else "hdf5"
        return kind or _text_or_other(path, start)
    try:
        with gzip.open(path) as unpacked:
            start = unpacked.read(_HEAD)
    except (OSError, EOFError) as error:
        raise ValueError(f"it is truncated or damaged gzip ({error})") from error
    if _own_format(start) or start.startswith(_HDF5_SIGNATURE):
        raise ValueError("it is gzipped, which is read only for text: unpack it first")
    return _text_or_other(path, start)


def _own_format(start: bytes) -> str | None:
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(b"PK"):
        return "npz"
    if start.startswith(b"MATLAB 7.3"):
        return "v7.3"
    if start.startswith(b"MATLAB") or start[124:128] in _MATLAB_V5_MARKS:
        return "v5"
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return "netcdf"
    return "v4" if _is_matlab_v4(start) else None


def _is_matlab_v4(start: bytes) -> bool:
    """It has no signature, but five plausible numbers and then a name."""
    for order, machine in (("<", 0), (">", 1)) if len(start) > 21 else ():
        kind, rows, columns, is_complex, length = struct.unpack(f"{order}5i", start[:20])
        sound = kind // 100 == 10 * machine and min(rows, columns) >= 0 and is_complex in (0, 1)
        if sound and 1 < length < 100 and start[19 + length : 20 + length] == b"\0":
            return start[20:21].isalpha()
    return False


def _zip_format(path: str) -> str:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            raise _not_read("an Excel workbook", "pandas.read_excel and fastcp.from_table")
        if any(name.endswith("data.pkl") for name in names):
            raise _not_read("a PyTorch file", "torch.load")
        if names and not any(name.endswith(".npy") for name in names):
            raise _not_read("a zip archive without .npy files", "Python's zipfile, to unpack it")
    return "npz"


def _text_or_other(path: str, start: bytes) -> str:
    for offset, mark, name, reader in _OTHERS:
        if start[offset:].startswith(mark):
            raise _not_read(name, reader)
    if other := _BY_SUFFIX.get(os.path.splitext(path)[1].lower()):
        raise _not_read(*other)
    return "text"


def _not_read(name: str, reader: str) -> ValueError:
    return ValueError(f"it is {name}, which fastcp does not read: use {reader}")


def _is_zarr(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, n)) for n in ("zarr.json", ".zarray", ".zgroup"))


def _is_hdf5(path: str) -> bool:
    """The signature comes first, or after a user block of 512 bytes times a power of two."""
    with open(path, "rb") as file:
        offset = 0
        while offset < os.fstat(file.fileno()).st_size:
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return True
            offset = max(2 * offset, _SMALLEST_USER_BLOCK)
    return False
