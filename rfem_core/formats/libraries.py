"""Libraries that only some formats need, and the XML that several are written in."""

from __future__ import annotations

import io
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rfem_core.formats.raw_mesh import DamagedMeshError, FormatError
from rfem_core.formats.text import MeshFile

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def missing_library(name: str) -> FormatError:
    cure = "in rfem's folder, run pip install '.[formats]'" if name in ("h5py", "netCDF4") else f"pip install {name}"
    return FormatError(f"this format needs the library {name}, which is not installed. To get it, {cure}.")


def hdf5_file(data: bytes) -> Any:
    try:
        import h5py
    except ImportError:
        raise missing_library("h5py") from None
    try:
        return h5py.File(io.BytesIO(data), "r")
    except OSError as error:
        raise DamagedMeshError(f"HDF5 cannot open it ({error})") from None


def hdf5_values(file: MeshFile, dataset: Any) -> np.ndarray:
    """An array may be packed, so it counts towards the size of the file by what it grows."""
    file.spend(max(dataset.nbytes - dataset.id.get_storage_size(), 0), "its arrays unpacked")
    return np.asarray(dataset[()])


def xml_root(data: bytes) -> ElementTree.Element:
    """Entities are refused, since a few can expand without limit."""
    if b"<!ENTITY" in data:
        raise FormatError("its XML declares entities, which are not read. Write it again without them.")
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise DamagedMeshError(f"its XML is not well formed ({error})") from None
