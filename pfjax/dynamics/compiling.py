"""`jit` and `vmap` for programs that step through time."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap

from pfjax.numerics.tracing import is_tracing, quick_compiler_options

_Function = TypeVar("_Function", bound=Callable[..., Any])


def stepping_jit(function: _Function) -> _Function:
    """Compile in half the time where XLA allows it: on a CPU, outside any transformation.

    The loops stay optimised, since that is where a simulation spends its time.
    """
    options = quick_compiler_options()
    options.pop("xla_backend_optimization_level", None)
    plain, quick = eqx.filter_jit(function), eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        outermost = not is_tracing(arguments) and jax.default_backend() == "cpu"
        return (quick if outermost else plain)(*arguments)

    return call  # type: ignore[return-value]


def in_turn(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which `vmap` calls for one member after another.

    Derivatives are those of `function` itself, because JAX cannot transpose a rule for `vmap`.
    """
    arrays, static = eqx.partition(arguments, eqx.is_array)

    def of_arrays(arrays: Any) -> Any:
        return function(*eqx.combine(arrays, static))

    call = eqx.filter_custom_jvp(lambda arrays: sequential_vmap(of_arrays)(arrays))
    call.def_jvp(lambda primals, tangents: eqx.filter_jvp(of_arrays, primals, tangents))
    return call(arrays)
