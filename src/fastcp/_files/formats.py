"""Telling the format of a file by its first bytes, and naming those that are not read here."""

from __future__ import annotations

import gzip
import os
import struct
import zipfile

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# An HDF5 file may begin with a "user block" of any content, whose size is this times a power of 2.
_MIN_USER_BLOCK = 512
# The version and byte order that end the header, little-endian and big-endian.
_MATLAB_V5_MARKS = (b"\0\1IM", b"\1\0MI")
_HEAD_BYTES = 512

# For each format that is not read: the offset of its signature, the signature, the name of the
# format, and what can read it.
_UNSUPPORTED = (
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
# The name and the reader of each unsupported format that has no signature.
_BY_SUFFIX = {
    ".edf": ("an EDF recording", "the package mne"),
    ".spc": ("an SPC spectrum", "the package spectrochempy"),
    ".safetensors": ("a safetensors file", "the package safetensors"),
}


def check_readable(path: str) -> None:
    """Raise the system's own error for a file that cannot be opened, lest it be called damaged."""
    if os.path.isdir(path):
        if _is_zarr(path):
            raise IsADirectoryError(
                f"{path} is a Zarr store: pass zarr.open(path) straight to a solver"
            )
        raise IsADirectoryError(f"{path} is a folder, not a file")
    open(path, "rb").close()


def format_of(path: str) -> str:
    """One of "npy", "npz", "hdf5", "netcdf", "text", or MATLAB's "v4", "v5" and "v7.3".

    Raises ValueError for a format that is recognised but not supported.
    """
    with open(path, "rb") as file:
        start = file.read(_HEAD_BYTES)
    if start.startswith(b"\x1f\x8b"):
        return _gzipped_format(path)
    file_format = _format_by_signature(start)
    if file_format == "npz":
        return _zip_format(path)
    # An HDF5 file may begin with any text, including a header like that of MATLAB v5.
    if file_format in (None, "v5") and hdf5_superblock_offset(path) is not None:
        return "v7.3" if start.startswith(b"MATLAB") else "hdf5"
    return file_format or _text_or_refuse(path, start)


def _gzipped_format(path: str) -> str:
    """Return "text", which is the only format that is read from a gzipped file, or refuse it."""
    try:
        with gzip.open(path) as unpacked:
            start = unpacked.read(_HEAD_BYTES)
    except (OSError, EOFError) as error:
        raise ValueError(f"it is truncated or damaged gzip ({error})") from error
    if _format_by_signature(start) or start.startswith(_HDF5_SIGNATURE):
        raise ValueError("it is gzipped, which is read only for text: unpack it first")
    return _text_or_refuse(path, start)


def _format_by_signature(start: bytes) -> str | None:
    """The supported format that the first bytes show, or None. Plain HDF5 is not detected here."""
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
    """Whether a file begins with five plausible integers and a name. Version 4 has no signature."""
    if len(start) <= 21:
        return False
    # The thousands digit of the type code gives the byte order, and its hundreds digit is 0.
    for order, machine in (("<", 0), (">", 1)):
        type_code, rows, columns, is_complex, name_length = struct.unpack(f"{order}5i", start[:20])
        has_type = type_code // 100 == 10 * machine and is_complex in (0, 1)
        has_name = 1 < name_length < 100 and start[19 + name_length : 20 + name_length] == b"\0"
        if has_type and min(rows, columns) >= 0 and has_name:
            return start[20:21].isalpha()
    return False


def _zip_format(path: str) -> str:
    """Return "npz", even for a damaged archive, or refuse a zip archive of another kind."""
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


def _text_or_refuse(path: str, start: bytes) -> str:
    """Return "text", unless the signature or the suffix is that of an unsupported format."""
    for offset, mark, name, reader in _UNSUPPORTED:
        if start[offset:].startswith(mark):
            raise _not_read(name, reader)
    suffix = os.path.splitext(path)[1].lower()
    if suffix in _BY_SUFFIX:
        raise _not_read(*_BY_SUFFIX[suffix])
    return "text"


def _not_read(name: str, reader: str) -> ValueError:
    return ValueError(f"it is {name}, which fastcp does not read: use {reader}")


def _is_zarr(path: str) -> bool:
    return any(os.path.exists(os.path.join(path, n)) for n in ("zarr.json", ".zarray", ".zgroup"))


def hdf5_superblock_offset(path: str) -> int | None:
    """Where HDF5's signature is: at 0, or after a user block. None if the file is not HDF5."""
    with open(path, "rb") as file:
        offset = 0
        while offset < os.fstat(file.fileno()).st_size:
            file.seek(offset)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return offset
            offset = max(2 * offset, _MIN_USER_BLOCK)
    return None
