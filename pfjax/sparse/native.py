"""The binding to the C++ kernels, and the choice between them and portable JAX."""

import contextlib
import ctypes
import dataclasses
import functools
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib

_KERNELS = (
    "factor",
    "substitute",
    "factor_and_solve",
    "power_flow",
    "jacobian_solve",
    "branch_flows",
    "island_references",
    "tally_events",
    "tally_values",
    "least_shedding",
)
INSTRUCTION_SETS = ("baseline", "avx2", "avx512")

_forced_portable = jax.make_user_context(os.environ.get("PFJAX_PORTABLE", "0") not in ("", "0"))

_cpu_only = jax.make_user_context(False)

_Result = TypeVar("_Result")


@dataclasses.dataclass(frozen=True)
class Backend:
    """Which layer solves on the CPU. Other devices always use the portable one."""

    layer: str  # "native" or "portable"
    reason: str = ""  # why it is portable
    instruction_set: str = ""
    threads: int = 0


@contextlib.contextmanager
def portable() -> Iterator[None]:
    """Use pure JAX in place of the C++ kernels inside this block, as a GPU does."""
    with _forced_portable(True):
        yield


@contextlib.contextmanager
def for_default_device() -> Iterator[None]:
    """Promise that what is traced in this block runs here, so a CPU needs no portable form."""
    with _cpu_only(jax.default_backend() == "cpu"):
        yield


def backend() -> Backend:
    """The layer that a solve on the CPU would use now."""
    if _forced_portable.value:
        return Backend("portable", "it was asked for, by pfjax.portable() or PFJAX_PORTABLE")
    return _load()


def is_native() -> bool:
    """Whether a solve on the CPU would use the kernels. Warns if they are missing."""
    chosen = backend()
    if chosen.layer != "native" and not _forced_portable.value:
        _warn_once(f"pfjax is using its slower portable layer: {chosen.reason}.")
    return chosen.layer == "native"


def on_cpu(native: Callable[[], _Result], portable: Callable[[], _Result]) -> _Result:
    """`native()` where the program is lowered for a CPU, and `portable()` anywhere else."""
    if not is_native():
        return portable()
    if _cpu_only.value:
        return native()
    return jax.lax.platform_dependent(cpu=native, default=portable)


def call(kernel: str, results: Any, *arrays: Any, transposed: bool = False) -> Any:
    """Run a kernel. Under `vmap` it gets the whole batch, and sees which arrays are shared."""
    run = jax.ffi.ffi_call(f"pfjax_{kernel}", results, vmap_method="expand_dims")
    return run(*jax.lax.stop_gradient(arrays), transposed=transposed)


def update(kernel: str, places: tuple[int, ...], *arrays: Any) -> Any:
    """Run a kernel that changes the arrays at these places in place, and return those."""
    results = [jax.ShapeDtypeStruct(arrays[place].shape, float) for place in places]
    aliases = {place: number for number, place in enumerate(places)}
    run = jax.ffi.ffi_call(f"pfjax_{kernel}", results, input_output_aliases=aliases)
    return run(*arrays, transposed=False)


def configure(instruction_set: str = INSTRUCTION_SETS[-1], threads: int | None = None) -> Backend:
    """Limit the kernels to an instruction set and a number of threads, for tests and benchmarks."""
    threads = threads or _default_threads()
    chosen = _library().pfjax_configure(INSTRUCTION_SETS.index(instruction_set), threads)
    return Backend("native", "", INSTRUCTION_SETS[chosen], threads)


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _default_threads() -> int:
    if setting := os.environ.get("PFJAX_THREADS"):
        if setting.isdecimal() and 0 < int(setting) < 2**16:
            return int(setting)
        _warn_once(f"PFJAX_THREADS is {setting!r}, not a number of threads, and is ignored.")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _library_path() -> str:
    # An editable install keeps the library in a second folder of the package.
    places = [Path(folder, "_kernels.so") for folder in sys.modules[__package__].__path__]
    return os.environ.get("PFJAX_KERNELS") or str(next(filter(Path.exists, places), places[0]))


@functools.cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(_library_path())


def _release(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]


@functools.cache
def _load() -> Backend:
    remedy = "install a C++17 compiler, then reinstall pfjax with pip's --no-cache-dir"
    if not os.access(_library_path(), os.F_OK):
        return Backend("portable", f"its C++ kernels were not built; {remedy}")
    try:
        library = _library()
    except OSError as error:
        return Backend("portable", f"its C++ kernels do not load ({error}); {remedy}")
    library.pfjax_jaxlib_version.restype = ctypes.c_char_p
    built_for = library.pfjax_jaxlib_version().decode()
    # Registering a handler that is newer than jaxlib would stop the CPU backend from starting.
    if _release(built_for) > _release(jaxlib.__version__):
        return Backend("portable", f"its C++ kernels need jaxlib {built_for}; upgrade jaxlib")
    for kernel in _KERNELS:
        handler = jax.ffi.pycapsule(getattr(library, f"pfjax_{kernel}"))
        jax.ffi.register_ffi_target(f"pfjax_{kernel}", handler, platform="cpu")
    return configure()
