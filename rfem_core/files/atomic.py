"""Writes that replace a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rfem_core.util.errors import RfemError


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


def _target(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise RfemError(f"Give the path of the file to write; got {path!r}.")
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not target.is_file():
        raise RfemError(f"Cannot write {os.fspath(path)}: it is a folder or a device. Name a file.")
    return target


def _failure(path: str | os.PathLike[str], error: OSError) -> RfemError:
    cure = (
        "Create its folder first" if isinstance(error, FileNotFoundError) else "Choose another path, or free some space"
    )
    return RfemError(f"Cannot write {os.fspath(path)}: {error.strerror or error}. {cure}.")


def check_writable(path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()) -> None:
    """Refuse a path now, rather than after the work that it is to hold."""
    target = _target(path)
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise RfemError(f"Cannot write {os.fspath(path)}: its name must end in {' or '.join(suffixes)}.")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(13, "it is read-only")
        (trial := _beside(target)).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _failure(path, error) from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` once it is complete and on disk."""
    target = _target(path)
    temporary = _beside(target)
    try:
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise _failure(path, error) from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """The contents of a user's file."""
    if not isinstance(path, str | os.PathLike):
        raise RfemError(f"Give the path of the file to read; got {path!r}.")
    try:
        if os.path.getsize(path) > limit:
            raise RfemError(f"{os.fspath(path)} is past the size limit of {limit / 1e6:,.0f} MB; use a smaller file.")
        return Path(path).read_bytes()
    except OSError as error:
        raise RfemError(f"Cannot read {os.fspath(path)}: {error.strerror or error}. Check the path.") from error
