"""Checkpoints: a NumPy archive of the totals so far, which knows the study it belongs to."""

import io
import os
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from pfjax.errors import CaseError
from pfjax.files import atomic_path
from pfjax.numerics.batches.devices import from_leader, leads, mesh_of
from pfjax.stochastic.runner.totals import Frame, Totals

FORMAT = "pfjax checkpoint"
VERSION = 2


class State(NamedTuple):
    """All that a run has learnt from its first `done` samples."""

    done: Any
    frames: dict[str, Frame]
    totals: Totals
    kept: dict[str, np.ndarray]


class Checkpoint:
    """One study's file. Only the leading process touches it; the others learn the outcome.

    A file keeps the version that it was begun with, as that may decide how samples are drawn.
    """

    def __init__(self, path: str | os.PathLike[str], every_s: float, mesh: Mesh) -> None:
        self.path, self.every_s, self.mesh = path, every_s, mesh
        self.saved_at, self.study = time.monotonic(), ""
        content = self._by_leader(self._read)
        self.stored = self._arrays(content) if content else {}
        self.version = int(self.stored.get("version", VERSION))

    def is_due(self) -> bool:
        """Whether it is time to save, by the leader's clock."""
        due = time.monotonic() - self.saved_at >= self.every_s
        return bool(from_leader(b"due" if due else b"", self.mesh))

    def save(self, state: State) -> None:
        """Replace the file with `state`, atomically."""

        def write() -> bytes:
            arrays: dict[str, Any] = dict(zip(_names(state), jax.tree.leaves(state), strict=True))
            with atomic_path(self.path) as temporary, temporary.open("wb") as file:
                np.savez(file, format=FORMAT, version=self.version, study=self.study, **arrays)
                file.flush()
                os.fsync(file.fileno())
            return b""

        self._by_leader(write)
        self.saved_at = time.monotonic()

    def resume(self, study: str, fresh: State, samples: int) -> State:
        """The saved state; or `fresh`, which is saved at once so that a bad path shows early.

        `study` is the digest that belongs to the file's `version`.
        """
        self.study, arrays = study, self.stored
        if not arrays:
            self.save(fresh)
            return fresh
        if str(arrays.get("study")) != study:
            raise self._refusal("belongs to another study: the case, inputs or seed differ")
        for name, leaf in zip(_names(fresh), jax.tree.leaves(fresh), strict=True):
            rows = int(name.startswith("kept."))
            if name not in arrays or arrays[name].shape[rows:] != leaf.shape[rows:]:
                raise self._refusal("is damaged, or belongs to another study with other outputs")
        state = jax.tree.unflatten(jax.tree.structure(fresh), [arrays[n] for n in _names(fresh)])
        # A function's code has no fingerprint, but its first samples give it away.
        for name, (centre, scale) in fresh.frames.items():
            if (np.abs(state.frames[name].centre - centre) > 1e-4 * scale + 1e-7).any():
                raise self._refusal("belongs to another study: the first samples differ")
        if state.done > samples:
            raise self._refusal(f"already holds {state.done} samples, more than {samples}")
        return state

    def _read(self) -> bytes:
        path = Path(os.path.expanduser(self.path))  # noqa: PTH111 (Path's can raise)
        try:
            if not path.exists():
                return b""
            content = path.read_bytes() if path.is_file() else b""
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror})") from None
        if not content:
            raise self._refusal("is empty, or not a file")
        return content

    def _arrays(self, content: bytes) -> dict[str, np.ndarray]:
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as archive:
                intact = archive.zip.testzip() is None
                arrays = dict(archive)
        except Exception:  # zipfile and NumPy raise a dozen kinds on stray bytes
            intact = False
        if not intact or str(arrays.get("format")) != FORMAT:
            raise self._refusal("is damaged, or is not a checkpoint")
        if (version := str(arrays.get("version"))) not in ("1", str(VERSION)):
            raise self._refusal(f"has version {version}; this pfjax reads up to {VERSION}")
        return arrays

    def _by_leader(self, action: Callable[[], bytes]) -> bytes:
        result = failure = b""
        try:
            result = action() if leads(self.mesh) else b""
        except CaseError as error:
            failure = os.fsencode(str(error))
        if failure := from_leader(failure, self.mesh):
            raise CaseError(os.fsdecode(failure))
        return from_leader(result, self.mesh)

    def _refusal(self, reason: str) -> CaseError:
        return CaseError(
            f"The checkpoint {self.path} {reason}. It was left untouched; "
            "name another file, or remove this one to start afresh."
        )


def stored_version(path: str | os.PathLike[str] | None, devices: Sequence[Any] | None) -> int:
    """The version of this checkpoint, or that of a new one."""
    return VERSION if path is None else Checkpoint(path, 0, mesh_of(devices)).version


def _names(state: State) -> list[str]:
    paths = jax.tree.leaves_with_path(state)
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths]
