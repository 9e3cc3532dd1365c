"""Reads the user's files within a limit of size, and replaces each file whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rfem_core.util.errors import RfemError

# The temporary file takes at most this much of the target's name, so that its own stays within the system's limit.
MAX_NAME_CHARACTERS = 100


def _temporary_beside(target: Path) -> Path:
    """Return a new path in the target's folder, since only a rename within one file system is atomic."""
    return target.with_name(f".{target.name[:MAX_NAME_CHARACTERS]}.{secrets.token_hex(4)}.part")


def _resolve_target(path: str | os.PathLike[str]) -> Path:
    """Return the file to replace, with links followed."""
    if not isinstance(path, str | os.PathLike):
        raise RfemError(f"Give the path of the file to write; got {path!r}.")
    target = Path(os.path.realpath(path))
    if os.path.exists(target) and not target.is_file():
        raise RfemError(f"Cannot write {os.fspath(path)}: it is a folder or a device. Name a file.")
    return target


def _write_error(path: str | os.PathLike[str], error: OSError) -> RfemError:
    no_folder = isinstance(error, FileNotFoundError)
    cure = "Create its folder first" if no_folder else "Choose another path, or free some space"
    return RfemError(f"Cannot write {os.fspath(path)}: {error.strerror or error}. {cure}.")


def check_writable(path: str | os.PathLike[str], suffixes: tuple[str, ...] = ()) -> None:
    """Refuse a path now, rather than after the work that it is to hold."""
    target = _resolve_target(path)
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise RfemError(f"Cannot write {os.fspath(path)}: its name must end in {' or '.join(suffixes)}.")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        trial = _temporary_beside(target)
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise _write_error(path, error) from error


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` once it is complete and on disk."""
    target = _resolve_target(path)
    temporary = _temporary_beside(target)
    try:
        yield temporary
        with open(temporary, "r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise _write_error(path, error) from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def checked_path(path: object) -> str:
    """Return the path of a file to read as a string, and refuse anything that is no path."""
    if not isinstance(path, str | os.PathLike):
        raise RfemError(f"Give the path of the file to read; got {path!r}.")
    return os.fspath(path)


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """Return the contents of a user's file, which may hold at most `limit` bytes."""
    try:
        if os.path.getsize(checked_path(path)) > limit:
            raise RfemError(f"{os.fspath(path)} is past the size limit of {limit / 1e6:,.0f} MB; use a smaller file.")
        return Path(path).read_bytes()
    except OSError as error:
        raise RfemError(f"Cannot read {os.fspath(path)}: {error.strerror or error}. Check the path.") from error
