"""Reading a MATPOWER case from a `.mat` file."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pfjax.errors import CaseError
from pfjax.grid import Grid
from pfjax.io.matlab.limits import MAX_ARRAY, MAX_NESTING
from pfjax.io.matpower.columns import COLUMNS
from pfjax.io.matpower.mapping import to_grid
from pfjax.io.remarks import listing
from pfjax.io.source import Source

MAX_UNPACKED = 2**30
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_RESAVE = "Save it again with `save -v7`."


def recognises(source: Source) -> bool:
    return bool(re.match(rb"MATLAB [57]\.\d MAT-file", source.data))


def read(source: Source) -> Grid:
    """The grid of the one struct that has a `bus` table, or else of the loose variables."""
    variables = _variables(source)
    structs = [n for n, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(structs) > 1 and "mpc" not in structs:
        raise source.error(f"holds several cases ({listing(structs)}). Save one alone.")
    if not structs:
        return to_grid(variables, source)
    name = "mpc" if "mpc" in structs else structs[0]
    if others := [other for other in variables if other != name]:
        report = source.warn if {*others} & {*structs, *COLUMNS} else source.note
        report(f"The case is `{name}`, and these variables are ignored: {listing(others)}.")
    return to_grid(variables[name], source)


def _variables(source: Source) -> dict[str, Any]:
    from scipy.io import loadmat

    if source.data.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave", b"Octave-1")):
        raise source.error(f"is in the HDF5 format of -v7.3, or in Octave's own. {_RESAVE}")
    left_out: list[str] = []
    try:
        is_version_4 = 0 in source.data[:4]
        data = source.data if is_version_4 else _Screen(source).checked()
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(data))
        variables = _fields({n: v for n, v in loaded.items() if n[:2] != "__"}, left_out)
    except CaseError:
        raise
    except Exception as error:  # SciPy raises many kinds
        raise source.error(f"is not a readable MAT file ({error!s:.80}). {_RESAVE}") from None
    if left_out:
        source.warn(
            f"These hold neither real tables nor text, and are ignored: {listing(left_out)}."
        )
    return variables


def _fields(named: dict[str, Any], left_out: list[str]) -> dict[str, Any]:
    values = {name: _value(value, left_out) for name, value in named.items()}
    usable = {
        n: v for n, v in values.items() if v is not None and re.fullmatch(r"(?a)[A-Za-z]\w*", n)
    }
    left_out += [name for name in values if name not in usable]
    return usable


def _value(value: Any, left_out: list[str]) -> Any:
    """What the `.m` evaluator would hold: a struct, a text, a 2-D table or cell array. Or None."""
    if hasattr(value, "toarray"):
        if math.prod(value.shape) > MAX_ARRAY:
            return None
        value.tocsc().check_format()  # expanding it trusts its indices
        value = value.toarray()
    if not isinstance(value, np.ndarray) or value.ndim > 2:
        return None
    if value.dtype.names:
        fields = value.dtype.names
        return _fields({n: value.flat[0][n] for n in fields}, left_out) if value.size == 1 else None
    if value.dtype.kind == "U":
        return "".join(value.ravel()) if value.size <= 1 else value.astype(object).reshape(-1, 1)
    if value.dtype.kind == "O":
        entries = [_value(entry, left_out) for entry in value.flat]
        entries = [e.item() if isinstance(e, np.ndarray) and e.size == 1 else e for e in entries]
        is_plain = all(isinstance(entry, str | float) for entry in entries)
        return np.array(entries, object).reshape(value.shape) if is_plain else None
    if value.dtype.kind == "c" and not value.imag.any():
        value = value.real
    return np.atleast_2d(value).astype(float) if value.dtype.kind in "biuf" else None


class _Screen:
    """Checks the structure of a version 5 file, as SciPy's C reader can crash on a damaged one."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.order = {b"IM": "<", b"MI": ">"}.get(source.data[126:_HEADER_BYTES], "")

    def checked(self) -> bytes:
        """The file unpacked, with objects and function handles emptied."""
        data = memoryview(self.source.data)
        self._require(bool(self.order))
        parts, room = [bytes(data[:_HEADER_BYTES])], MAX_UNPACKED
        for kind, body in self._elements(data[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, room + 1)
                if (room := room - len(unpacked)) < 0:
                    raise self.source.error(
                        f"unpacks to over the limit of {MAX_UNPACKED >> 20} MiB."
                    )
                ((kind, body),) = self._elements(memoryview(unpacked))
            if len(matrix := self._matrix(kind, body, 0)) > 8:
                parts.append(matrix)
        return b"".join(parts)

    def _require(self, condition: bool) -> None:
        if not condition:
            raise ValueError("it is damaged, cut short or of another kind")

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            start, length = at + 8, size if kind == _COMPRESSED else size + -size % 8
            if kind >> 16:  # up to four bytes fit in the tag
                kind, size, start, length = kind & 0xFFFF, kind >> 16, at + 4, 4
            self._require(size <= length and start + size <= len(data))
            yield kind, data[start : start + size]
            at = start + length

    def _element(self, kind: int, body: bytes | memoryview) -> bytes:
        return struct.pack(f"{self.order}II", kind, len(body)) + body + bytes(-len(body) % 8)

    def _matrix(self, kind: int, body: memoryview, depth: int) -> bytes:
        self._require(kind == _MATRIX)
        if depth > MAX_NESTING:
            raise self.source.error(f"is nested over the limit of {MAX_NESTING} levels.")
        if not (parts := list(self._elements(body))):
            return self._element(_MATRIX, b"")
        flags, _ = struct.unpack(f"{self.order}II", parts[0][1])
        form, is_complex = flags & 0xFF, bool(flags & 0x800)
        if form == _OBJECT or form > _LAST_NUMERIC:
            self.source.note("A MATLAB object or function handle is ignored.")
            return self._element(_MATRIX, b"")
        shape = np.frombuffer(parts[1][1], f"{self.order}i4").tolist()
        self._require(2 <= len(shape) <= 32 and min(shape) >= 0)
        size, children = math.prod(shape), 0
        self._require(form == _SPARSE or size <= len(body))
        plain = {_CELL: 3, _STRUCT: 5, _CHAR: 4, _SPARSE: 6 + is_complex}.get(form, 4 + is_complex)
        if form == _CELL:
            children = size
        elif form == _STRUCT:
            children = size * (len(parts[4][1]) // struct.unpack(f"{self.order}i", parts[3][1])[0])
        self._require(len(parts) == plain + children)
        self._require(all(kind in _DATA_TYPES for kind, _ in parts[:plain]))
        checked = [self._element(*part) for part in parts[:plain]]
        checked += [self._matrix(*part, depth + 1) for part in parts[plain:]]
        return self._element(_MATRIX, b"".join(checked))
