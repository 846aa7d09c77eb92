"""Small controls over how JAX stages a study."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from pfjax.sparse import native

_Tree = TypeVar("_Tree")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def unfolded(tree: _Tree) -> _Tree:
    """`tree`, hidden from XLA's constant folding, which takes minutes on a large closed-over grid.

    Each leaf gets its own barrier, so that a leaf that is not batched or differentiated stays so.
    """
    return jax.tree.map(jax.lax.optimization_barrier, tree)


def as_operand(value: Any, dtype: Any) -> Any:
    """`value` as an array of this type. One that is on the host stays there, which is cheaper."""
    return value.astype(dtype) if isinstance(value, jax.Array) else np.asarray(value, dtype)


def is_tracing(tree: Any) -> bool:
    """Whether a result computed from `tree` would be traced, and so have no value to look at."""
    leaves = [*jax.tree.leaves(tree), jax.device_put(0)]
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def host_loop(
    going: Callable[[_Tree], Any], advance: Callable[[_Tree], _Tree], state: _Tree, given: Any
) -> _Tree:
    """`lax.while_loop`, or a Python loop if nothing in `state` and `given` is traced.

    A Python loop reuses the programs that its body calls, and compiles none that it never reaches.
    """
    if is_tracing((state, given)):
        return jax.lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def quick_compiler_options() -> dict[str, Any]:
    """XLA's options that compile five times faster for a CPU, and leave its loops unoptimised."""
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jaxlib.__version__.startswith("0.10."):  # XLA refuses an option that it does not know
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def quick_jit(function: _Function, **options: Any) -> _Function:
    """`jax.jit` for a study whose arithmetic is in the kernels, so that compiling is its cost.

    Called outside any transformation on a CPU, it compiles quickly. Otherwise it is plain `jit`.
    """
    plain = jax.jit(function, **options)
    quick = jax.jit(function, compiler_options=quick_compiler_options(), **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_tracing(arguments) or jax.default_backend() != "cpu" or not native.is_native():
            return plain(*arguments)
        with native.for_default_device():
            return quick(*arguments)

    return call  # type: ignore[return-value]
