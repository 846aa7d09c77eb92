"""The folder of compiled programs. Its files are code, so only the user may be able to write it."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path
from typing import NamedTuple

import platformdirs

from pfjax.errors import CaseError
from pfjax.files import atomic_path

MOST_BYTES = 512 * 2**20
_SUFFIX = ".program"
_OFF = ("", "0", "off")
_DIGEST_BYTES = hashlib.sha256().digest_size


class Place(NamedTuple):
    """The cache's folder, or why there is none."""

    folder: Path | None
    reason: str = ""


def place() -> Place:
    """The folder that PFJAX_CACHE names, or the user's own. It is made if need be."""
    given = os.environ.get("PFJAX_CACHE")
    if given is not None and given.strip().lower() in _OFF:
        return Place(None, "PFJAX_CACHE turns it off")
    try:
        parent = Path(given or platformdirs.user_cache_dir("pfjax")).expanduser()
        parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.name == "posix" and parent.stat().st_mode & stat.S_IWOTH:
            return Place(None, f"anyone can write to {parent}; name a folder of your own")
        folder = parent / "programs"
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder.stat()):
            return Place(None, f"others can write to {folder}; remove it")
    except (OSError, RuntimeError, ValueError) as error:
        return Place(None, f"its folder cannot be made ({error})")
    return Place(folder)


def read(folder: Path, key: str) -> bytes | None:
    """What was stored under `key`, unless it is missing or damaged, or another user wrote it."""
    path = folder / f"{key}{_SUFFIX}"
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, content = file.read(_DIGEST_BYTES), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # the least recently used go first
    return content if seal == _seal(key, content) else None


def write(folder: Path, key: str, content: bytes) -> None:
    """Store `content` if that can be done, and keep the folder within its size."""
    with contextlib.suppress(CaseError, OSError):
        path = folder / f"{key}{_SUFFIX}"
        path.unlink(missing_ok=True)  # or the new file would take its permissions
        with atomic_path(path) as temporary:
            temporary.touch(mode=0o600)
            temporary.write_bytes(_seal(key, content) + content)
        total = 0
        for path, status in sorted(entries(folder).items(), key=lambda each: -each[1].st_mtime):
            if (total := total + status.st_size) > MOST_BYTES:
                path.unlink(missing_ok=True)


def entries(folder: Path) -> dict[Path, os.stat_result]:
    """The stored programs. Another process may be removing some."""
    found = {}
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):
            found[path] = path.stat()
    return found


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    if os.name != "posix":
        return True  # the user's own folders are closed to others by other means
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
