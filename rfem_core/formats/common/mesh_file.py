"""Opens a mesh file, the files that it refers to, and the HDF5 or XML in them, all within one limit of size."""

from __future__ import annotations

import io
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING
from xml.etree import ElementTree

import numpy as np

from rfem_core.formats.atomic import read_bytes
from rfem_core.formats.common.errors import DamagedMeshError, FormatError
from rfem_core.formats.common.text import Line, decoded, numbered_lines

if TYPE_CHECKING:
    import h5py

# An included file counts as at least this large, or a few that each include the next twice would never end.
MIN_INCLUDED_BYTES = 100_000
MAX_INCLUDE_DEPTH = 50  # well within Python's limit of recursion
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class MeshFile:
    """The file at `path`, with all that it refers to. Together they may hold `limit` bytes."""

    def __init__(self, path: str, limit: int) -> None:
        self.path = path
        self.data = read_bytes(path, limit)
        self._limit = limit
        self._spent = len(self.data)
        self._open = [os.path.realpath(path)]

    def spend(self, size: int, what: str) -> None:
        """Count bytes that are read, unpacked or repeated, and refuse the file once they pass the limit."""
        self._spent += size
        if self._spent > self._limit:
            raise FormatError(
                f"with {what} it is past the size limit of {self._limit / 1e6:,.0f} MB. Use a smaller mesh."
            )

    def lines(self) -> Iterator[Line]:
        return numbered_lines(decoded(self.data), self.path)

    def find(self, name: str, referrer: str, place: str) -> str:
        """Return the path of a file that `referrer` names: beside it or the main file, if need be in another case."""
        name = name.replace("\\", "/")
        candidates = [os.path.join(os.path.dirname(path), name) for path in (referrer, self.path)]
        for path in [*candidates, *filter(None, map(_in_any_case, candidates))]:
            if os.path.isfile(path):
                return path
        raise FormatError(f"in {place}, there is no file {name!r}. Put it beside the mesh, or correct its path.")

    def read(self, path: str, place: str) -> bytes:
        self.spend(max(os.path.getsize(path), MIN_INCLUDED_BYTES), f"{path}, which {place} refers to,")
        return read_bytes(path, self._limit)

    def included(self, line: Line, name: str) -> Iterator[Line]:
        """Yield the lines of the file `name`, which `line` includes."""
        path = self.find(name, line.file, line.place)
        if os.path.realpath(path) in self._open:
            raise line.refusal(f"the include of {name!r} loops: that file is being read already. Remove the include.")
        if len(self._open) > MAX_INCLUDE_DEPTH:
            raise line.refusal(f"includes are nested more than {MAX_INCLUDE_DEPTH} deep. Join the files.")
        self._open.append(os.path.realpath(path))
        yield from numbered_lines(decoded(self.read(path, line.place)), path)
        self._open.pop()


def _in_any_case(path: str) -> str | None:
    folder, name = os.path.split(path)
    if not os.path.isdir(folder or "."):
        return None
    matches = [other for other in os.listdir(folder or ".") if other.casefold() == name.casefold()]
    return os.path.join(folder, matches[0]) if len(matches) == 1 else None


def missing_library(name: str) -> FormatError:
    """Return the error that tells how to install a library which a format needs."""
    cure = "in rfem's folder, run pip install '.[formats]'" if name in ("h5py", "netCDF4") else f"pip install {name}"
    return FormatError(f"this format needs the library {name}, which is not installed. To get it, {cure}.")


def hdf5_file(data: bytes) -> h5py.File:
    """Open these bytes as an HDF5 file."""
    try:
        import h5py
    except ImportError:
        raise missing_library("h5py") from None
    try:
        return h5py.File(io.BytesIO(data), "r")
    except OSError as error:
        raise DamagedMeshError(f"HDF5 cannot open it ({error})") from None


def hdf5_values(file: MeshFile, dataset: h5py.Dataset) -> np.ndarray:
    """Return the values of a dataset. What it grows by when it is unpacked counts towards the limit of size."""
    file.spend(max(dataset.nbytes - dataset.id.get_storage_size(), 0), "its arrays unpacked")
    return np.asarray(dataset[()])


def xml_root(data: bytes) -> ElementTree.Element:
    """Return the root of an XML document. Entities are refused, since a few can expand without limit."""
    if b"<!ENTITY" in data:
        raise FormatError("its XML declares entities, which are not read. Write it again without them.")
    try:
        return ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise DamagedMeshError(f"its XML is not well formed ({error})") from None
