"""The container of models and checkpoints: a zip of one JSON header and plain NumPy arrays."""

from __future__ import annotations

import io
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rfem_core.formats.atomic import read_bytes, replacing
from rfem_core.util.errors import RfemError

FORMAT = "rfem-model"
VERSION = 1
# An archive is read into memory whole, so this bounds it both packed and unpacked.
MAX_BYTES = 2_000_000_000

_HEADER_MEMBER = "header.json"
_ARRAY_SUFFIX = ".npy"


def write_archive(path: str | os.PathLike[str], header: Mapping[str, object], arrays: Mapping[str, ArrayLike]) -> None:
    """Write the header and the arrays to `path`. Equal contents give equal bytes."""
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        header_text = json.dumps({"format": FORMAT, "version": VERSION, **header}, indent=1)
        # A ZipInfo carries no date, so equal models give equal files.
        archive.writestr(zipfile.ZipInfo(_HEADER_MEMBER), header_text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name + _ARRAY_SUFFIX), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the JSON header and the named arrays of an archive. No array is unpickled, so reading runs no code."""
    data = read_bytes(path, MAX_BYTES)
    name = os.fspath(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _unpack(archive, name)
    except RfemError:
        raise
    except Exception as error:
        raise RfemError(
            f"{name} is truncated, damaged or not an rfem model ({error}). Copy it again, or train again."
        ) from error


def _unpack(archive: zipfile.ZipFile, name: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_BYTES / 1e9:g} GB")
    header = json.loads(archive.read(_HEADER_MEMBER))
    if header["format"] != FORMAT:
        raise ValueError(f"its format is {header['format']!r}")
    if header["version"] > VERSION:
        raise RfemError(
            f"{name} has format version {header['version']}, newer than this rfem's {VERSION}. Upgrade rfem."
        )
    arrays = {}
    for member in archive.namelist():
        if member.endswith(_ARRAY_SUFFIX):
            with io.BytesIO(archive.read(member)) as contents:
                arrays[member.removesuffix(_ARRAY_SUFFIX)] = np.lib.format.read_array(contents, allow_pickle=False)
    return header, arrays
