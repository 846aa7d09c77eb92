"""Writing a file so that nobody ever sees half of it."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from pfjax.errors import CaseError


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, with the same folder and suffix, that becomes `path` on success.

    On any failure `path` stays as it was. An `OSError` is raised as a `CaseError`.
    """
    target = Path(os.path.realpath(os.path.expanduser(path)))  # noqa: PTH111 (Path's can raise)
    temporary = target.parent / f".pfjax-{secrets.token_hex(6)}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            kind = "a folder" if target.is_dir() else "a device or pipe"
            raise CaseError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
        if not target.parent.is_dir():
            raise CaseError(f"Cannot write {path}: there is no folder {target.parent}. Create it.")
        yield temporary
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise CaseError(
            f"Cannot write {path}: {error.strerror or error}. Choose another name or folder."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
