"""Names for compiled programs, made of everything that changes their code.

A stale hit would be a wrong answer. So anything that is not known here to be fully described, such
as a user's function or class, raises `Foreign`, and its program is known by its lowered text.
"""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from types import BuiltinFunctionType, FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

import pfjax

# Their versions are in every key, so a name stands for its code.
_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "lineax")
_KNOWN_PACKAGES = {"pfjax", "builtins", *_LIBRARIES}
_PLAIN = (type(None), bool, int, float, complex, str, bytes)


class Foreign(Exception):
    """Something whose effect on a program cannot be told without tracing."""


def key_of(*parts: Any) -> str:
    """A digest of these static values, and of the code, machine and settings that compile them."""
    digest = hashlib.sha256(_installation())
    settings = repr(sorted(jax.config.values.items())), os.environ.get("XLA_FLAGS")
    device = jax.devices()[0]
    for word in _words((parts, settings, device.device_kind, device.client.platform_version)):
        digest.update(len(word).to_bytes(8) + word)
    return digest.hexdigest()


def _words(value: Any) -> Iterator[bytes]:
    kind = type(value)
    if kind is bytes:
        yield from (b"bytes", value)
    elif kind in _PLAIN or isinstance(value, np.dtype):
        yield repr(value).encode()
    elif isinstance(value, type | FunctionType | BuiltinFunctionType):
        yield _name(value)
    elif kind is jax.tree_util.PyTreeDef:
        yield from _words((value.node_data(), value.children()))
    elif kind is functools.partial:
        yield from _words(("partial", value.func, value.args, value.keywords))
    elif kind is jax.sharding.Mesh:
        yield from _words((value.axis_names, [device.id for device in value.devices.flat]))
    else:
        yield _name(kind)
        yield from _words_inside(value)
        yield b"end"


def _words_inside(value: Any) -> Iterator[bytes]:
    if isinstance(value, enum.Enum):
        yield from _words(value.value)
    elif isinstance(value, tuple | list):
        for entry in value:
            yield from _words(entry)
    elif isinstance(value, frozenset):
        yield from _words(sorted(list(_words(entry)) for entry in value))
    elif isinstance(value, dict):
        yield from _words(list(value.items()))
    elif isinstance(value, np.ndarray | np.generic) and value.dtype.kind != "O":
        yield from _words((value.dtype, value.shape, value.tobytes()))
    elif isinstance(digest := getattr(value, "digest", None), bytes):
        yield digest
    elif dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.compare)
        yield from _words([getattr(value, name) for name in fields])
    elif not _is_sentinel(value):
        raise Foreign(type(value))


def _is_sentinel(value: Any) -> bool:
    """Whether it is an object with no state, such as Equinox's mark of a missing field."""
    return type(value).__module__.startswith("equinox") and getattr(value, "__dict__", None) == {}


def _name(named: Any) -> bytes:
    module, name = getattr(named, "__module__", None) or "", named.__qualname__
    if module.partition(".")[0] not in _KNOWN_PACKAGES or "<" in name:
        raise Foreign(named)
    # A wrapper takes the name of what it wraps, so the name must lead back to this very object.
    found: Any = sys.modules[module]
    for part in name.split("."):
        found = getattr(found, part, None)
    if (
        module != "builtins"
        and found is not named
        and getattr(found, "__wrapped__", None) is not named
    ):
        raise Foreign(named)
    return f"{module}.{name}".encode()


@functools.cache
def _installation() -> bytes:
    """A digest of our source, the libraries' versions and the processor."""
    digest = hashlib.sha256()
    for path in sorted(Path(pfjax.__file__).parent.rglob("*.py")):
        if path.stat().st_mtime > pfjax._IMPORTED_AT:
            # This process may be running the code as it was before the edit.
            return os.urandom(32)
        digest.update(path.name.encode() + path.read_bytes())
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, _installed()
    return digest.digest() + repr((versions, _processor())).encode()


def _installed() -> list[str]:
    """The libraries' folders of metadata, whose names hold versions. Importing them is slower."""
    found: list[str] = []
    for folder in sys.path:
        if os.path.isdir(folder):  # noqa: PTH112 (Path's can raise)
            names = (path.name for path in Path(folder).glob("*.*-info"))
            found += sorted(name for name in names if name.partition("-")[0] in _LIBRARIES)
    return found


def _processor() -> Any:
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = file.read(2**13).partition("\n\n")[0].splitlines()
    except OSError:
        return platform.machine(), platform.node()
    return [line for line in lines if line.startswith(("model", "flags", "Features", "CPU "))]
