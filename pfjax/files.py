"""Writing a file so that nobody ever sees half of it, and no input is lost."""

import contextlib
import contextvars
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from pfjax.errors import CaseError

AnyPath = str | os.PathLike[str]

_inputs: contextvars.ContextVar[set[tuple[int, int]] | None] = contextvars.ContextVar(
    "inputs", default=None
)


def real_path(path: AnyPath) -> Path:
    """The path with `~` and links resolved."""
    return Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 (Path's can raise)


@contextlib.contextmanager
def keeping_inputs() -> Iterator[None]:
    """Inside this block, nothing that `note_input` was given can be written to."""
    token = _inputs.set(set())
    try:
        yield
    finally:
        _inputs.reset(token)


def note_input(path: AnyPath) -> None:
    """Remember a file or folder that is read, if it exists."""
    if (inputs := _inputs.get()) is not None and (identity := _identity(path)):
        inputs.add(identity)


def is_input(path: AnyPath) -> bool:
    """Whether this is one of the inputs, under whatever name."""
    return _identity(path) in (_inputs.get() or ())


def _identity(path: AnyPath) -> tuple[int, int] | None:
    with contextlib.suppress(OSError, ValueError):
        status = real_path(path).stat()
        return status.st_dev, status.st_ino
    return None


def check_writable(path: AnyPath, *, folder: bool = False) -> Path:
    """The real path, if a file or folder can be written there. Otherwise raises `CaseError`."""
    with _refusing(path):
        target = real_path(path)
        if is_input(target):
            raise CaseError(f"{path} is the case itself or another input. Give another name.")
        if target.exists() and not (target.is_dir() if folder else target.is_file()):
            kind = "a folder" if target.is_dir() else "a file" if folder else "a device or pipe"
            wanted = "folder" if folder else "file"
            raise CaseError(f"Cannot write {path}: it is {kind}. Give the name of a {wanted}.")
        if not target.parent.is_dir():
            raise CaseError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
        # Only trying shows a read-only disk or a folder that takes no files.
        trial = _temporary(target / "trial" if target.is_dir() else target)
        trial.touch()
        trial.unlink()
    return target


@contextlib.contextmanager
def atomic_path(path: AnyPath) -> Iterator[Path]:
    """Yield a temporary path, with the same folder and suffix, that becomes `path` on success.

    On any failure `path` stays as it was. An `OSError` is raised as a `CaseError`.
    """
    target = check_writable(path)
    temporary = _temporary(target)
    try:
        with _refusing(path):
            yield temporary
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _temporary(target: Path) -> Path:
    return target.parent / f".pfjax-{secrets.token_hex(6)}{target.suffix}"


@contextlib.contextmanager
def _refusing(path: AnyPath) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CaseError(
            f"Cannot write {path}: {error.strerror or error}. Choose another name or folder."
        ) from None
