"""An input file: its bytes, its text, and what a reader has to say about it."""

import codecs
import contextlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pfjax.errors import CaseError, CaseWarning, ElementError
from pfjax.files import note_input
from pfjax.grid.origin import Omission, Origin, Topic

MAX_BYTES = 256 * 2**20
_MOST_ERRORS = 10

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS_1252 = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")
# One that stands alone beside a blank, and is not where a file was cut short.
_STRAY_NULL = re.compile(r"(?<=\s)\0(?!\0)|(?<!\0)\0(?=\s)")
_COMMENT_NULL = re.compile(r"(?m)^([^!\0\r\n]*![^\0\r\n]*)\0(?=[^\0])")
_OTHER_SCRIPT = re.compile("[\udc80-\udcff]{4}")  # no Western word has so many accents in a row


class Source:
    """One file on its way to becoming a grid."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.data = data
        self.wants_dcline = False  # whether MATPOWER's DC lines are to be modelled
        self.is_script = path.suffix.lower() == ".dss"  # OpenDSS passes over a stray null
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.omissions: list[Omission] = []

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Source":
        """Read the file, or raise `CaseError` if it is unreadable or too large."""
        path = Path(os.path.expanduser(path))  # noqa: PTH111 (Path's can raise)
        note_input(path)
        try:
            with path.open("rb") as file:
                size = path.stat().st_size or MAX_BYTES  # a pipe has none
                data = b"" if size > MAX_BYTES else file.read(size)
                too_large = bool(file.read(1))
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", None) or error
            raise CaseError(f"{path}: cannot be read: {reason}. Check the path.") from None
        if too_large:
            raise CaseError(f"{path}: is over the limit of {MAX_BYTES >> 20} MiB. Is it a case?")
        return cls(path, data)

    @cached_property
    def text(self) -> str:
        """The decoded file, with every line ending in a bare line feed."""
        text = self._decode().lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
        if _CONTROL.search(text, 0, 4096) or "\0" in text[:1]:
            raise self.error("is a binary file, not text. Give a case file in a supported format.")
        if self.is_script and "\0" in text:
            text = _COMMENT_NULL.sub(r"\1", _STRAY_NULL.sub("", text))
            self.note("Stray null characters were passed over.")
        if (null := text.find("\0")) >= 0:
            message = "holds a null character, as a damaged or binary file does. Remove it."
            raise self.error(message, text.count("\n", 0, null) + 1)
        if not text or text.isspace():
            raise self.error("is empty. Check that it was saved or copied in full.")
        return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text

    def _decode(self) -> str:
        if encoding := _wide_encoding(self.data):
            try:
                return self.data.decode(encoding)
            except UnicodeDecodeError:
                raise self.error(f"is damaged {encoding} text. Save it again as UTF-8.") from None
        try:
            return self.data.decode("utf-8")
        except UnicodeDecodeError:
            # Byte by byte, as a UTF-8 file may have had one line edited in an older program.
            text = self.data.decode("utf-8", errors="surrogateescape")
        sentence = "Text that is not UTF-8 was read as Windows-1252."
        if _OTHER_SCRIPT.search(text):
            self.warn(f"{sentence} It looks like another code page, so save the file as UTF-8.")
        else:
            self.note(sentence)
        return text.translate(_WINDOWS_1252)

    def note(self, sentence: str) -> None:
        """Record something that was ignored or assumed."""
        self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        """Record a note that changes the network's meaning, for `load` to warn of."""
        self.note(sentence)
        self.warnings.append(sentence)

    def omit(self, sentence: str, topics: Topic) -> None:
        """Record data that is not modelled, for the studies of these topics to warn of."""
        if Topic.NETWORK in topics:
            self.warn(sentence)
        else:
            self.note(sentence)
            self.omissions.append(Omission(sentence, topics))

    def origin(self, name: str | None = None, extras: dict[str, Any] | None = None) -> Origin:
        """All that has been recorded, for the grid to carry."""
        name = self.path.stem if name is None else name
        return Origin(name, tuple(self.notes), extras or {}, tuple(self.omissions))

    def issue_warnings(self) -> None:
        """Issue each warning as a `CaseWarning`, from the caller of the calling function."""
        for sentence in self.warnings:
            warnings.warn(f"{self.path.name}: {sentence}", CaseWarning, stacklevel=3)

    def error(self, message: str, line: int | None = None) -> CaseError:
        """An error that begins with the file and, if known, the line."""
        return CaseError(f"{self.path}:{line}: {message}" if line else f"{self.path}: {message}")

    @contextlib.contextmanager
    def locating(self, line_of: Callable[[str, int], int | None]) -> Iterator[None]:
        """Add the file, and the line of the table and row at fault, to errors raised inside."""
        try:
            yield
        except ElementError as error:
            located = self.error(str(error), line_of(error.table, error.row))
            located.__notes__ = getattr(error, "__notes__", [])
            raise located from None
        except CaseError as error:
            raise self.error(str(error)) from None


def raise_at(faulty: Any, error_at: Callable[[int], CaseError]) -> None:
    """Raise the first faulty row's error, if any. Those of the next rows are its notes."""
    if rows := np.flatnonzero(faulty).tolist():
        error = error_at(rows[0])
        for row in rows[1:_MOST_ERRORS]:
            error.add_note(str(error_at(row)))
        if len(rows) > _MOST_ERRORS:
            error.add_note(f"More rows ({len(rows) - _MOST_ERRORS}) have the same fault.")
        raise error


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0:512:2], data[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) > 2 and 0 not in low:
            return encoding
    return None
