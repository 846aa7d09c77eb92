"""`vmap` for programs that step through time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
from jax.custom_batching import sequential_vmap


def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which `vmap` calls for one scenario after another.

    Derivatives are those of `function` itself, because JAX cannot transpose a rule for `vmap`.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def of_arrays(arrays: Any) -> Any:
        return function(*eqx.combine(arrays, static))

    call = eqx.filter_custom_jvp(lambda arrays: sequential_vmap(of_arrays)(arrays))
    call.def_jvp(lambda primals, tangents: eqx.filter_jvp(of_arrays, primals, tangents))
    return call(arrays)
