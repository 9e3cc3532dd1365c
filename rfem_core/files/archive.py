"""The container of models and checkpoints: a zip of one JSON header and plain NumPy arrays."""

from __future__ import annotations

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from rfem_core.files.atomic import read_bytes, replacing
from rfem_core.util.errors import RfemError

VERSION = 1
MAX_BYTES = 2_000_000_000


def write_archive(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # A ZipInfo carries no date, so equal models give equal files.
        archive.writestr(
            zipfile.ZipInfo("header.json"), json.dumps({"format": "rfem-model", "version": VERSION, **header}, indent=1)
        )
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    data, name = read_bytes(path, MAX_BYTES), os.fspath(path)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise ValueError(f"it unpacks to more than {MAX_BYTES / 1e9:g} GB")
            header = json.loads(archive.read("header.json"))
            if header["format"] != "rfem-model":
                raise ValueError(f"its format is {header['format']!r}")
            if header["version"] > VERSION:
                raise RfemError(
                    f"{name} has format version {header['version']}, newer than this rfem's {VERSION}. Upgrade rfem."
                )
            members = [member for member in archive.namelist() if member.endswith(".npy")]
            return header, {
                m[:-4]: np.lib.format.read_array(io.BytesIO(archive.read(m)), allow_pickle=False) for m in members
            }
    except RfemError:
        raise
    except Exception as error:
        raise RfemError(
            f"{name} is truncated, damaged or not an rfem model ({error}). Copy it again, or train again."
        ) from error
