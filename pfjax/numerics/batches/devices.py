"""Spreading work over every device of every process. The processes all run the same code."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from pfjax.backend import platform

_AXIS = "samples"
SPLIT, SHARED = PartitionSpec(_AXIS), PartitionSpec()


def mesh_of(devices: Sequence[Any] | None) -> Mesh:
    """A line of these devices, or of all that JAX knows."""
    return Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))


def on_each(function: Callable[..., Any], mesh: Mesh, *inputs: PartitionSpec) -> Callable[..., Any]:
    """`function` on each device's part of the `SPLIT` inputs, with its results joined."""
    function = platform.for_device(mesh.devices.flat[0])(function)
    if mesh.size == 1:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=SPLIT, check_vma=False)


def placed(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """`tree` on the devices. Every process gives the whole of it."""
    sharding = NamedSharding(mesh, spec)
    if not mesh.is_multi_process:
        return jax.device_put(tree, mesh.devices.flat[0] if mesh.size == 1 else sharding)

    def place(leaf: Any) -> jax.Array:
        whole = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda part: whole[part])

    return jax.tree.map(place, tree)


def fetched(tree: Any, mesh: Mesh) -> Any:
    """The whole of `tree` on the host, in every process."""
    if mesh.is_multi_process:
        return multihost_utils.process_allgather(tree, tiled=True)
    return jax.device_get(tree)


def leads(mesh: Mesh) -> bool:
    """Whether this process is the one that shows progress and touches files."""
    return not mesh.is_multi_process or jax.process_index() == 0


def from_leader(message: bytes, mesh: Mesh) -> bytes:
    """The leading process's `message`, in every process."""
    if not mesh.is_multi_process:
        return message
    size = int(multihost_utils.broadcast_one_to_all(np.int64(len(message))))
    if size == 0:
        return b""
    content = np.frombuffer(message, np.uint8) if leads(mesh) else np.zeros(size, np.uint8)
    return np.asarray(multihost_utils.broadcast_one_to_all(content), np.uint8).tobytes()
