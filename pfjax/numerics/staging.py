"""A user's function as data, so that compiled code knows it by what it computes.

`jit` knows a function by its identity. A lambda made in a loop then compiles each time, and a
function whose global has changed gives a stale answer. Here the function is traced at each call.
Its operations are the static part, and every number that it has captured is an operand.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The second derivative of an optimum takes the third of its functions.
_ORDERS_USED = 3


@dataclasses.dataclass(frozen=True)
class _Code:
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    results: Any  # their tree
    key: Hashable


class Staged(eqx.Module):
    """A function for arguments of given shapes, as a pytree. Equal code gives equal structures."""

    code: _Code = eqx.field(static=True)
    operands: list[Any]

    @classmethod
    def of(cls, function: Callable[..., Any], *shapes: Any) -> Self:
        """Trace `function` now. `shapes` are pytrees of `jax.ShapeDtypeStruct`."""
        # JAX would remember the trace of a function that it has seen.
        closed, results = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
        jaxpr, literals = _without_literals(closed.jaxpr)
        rules: list[Any] = []
        key = [_key_of_code(jaxpr, rules)]
        if rules:  # a custom derivative shows only in the code that it gives
            key.append(_key(_derivatives(jaxpr), rules))
        code = _Code(jaxpr, jax.tree.structure(results), tuple(key))
        captured = [a if isinstance(a, jax.Array) else np.array(a) for a in closed.consts]
        return cls(code, [*captured, *literals])

    def __call__(self, *arguments: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.code.jaxpr, self.operands, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.code.results, leaves)


def _without_literals(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[np.ndarray]]:
    """The code with a new constant for each of its own literals, and their values."""
    values: dict[core.Var, np.ndarray] = {}

    def named(atom: Any) -> core.Var:
        if not isinstance(atom, core.Literal):
            return atom
        values[variable := core.Var(atom.aval)] = np.array(atom.val, cast(Any, atom.aval).dtype)
        return variable

    steps = [step.replace(invars=list(map(named, step.invars))) for step in jaxpr.eqns]
    return jaxpr.replace(constvars=[*jaxpr.constvars, *values], eqns=steps), [*values.values()]


def _derivatives(jaxpr: core.Jaxpr) -> core.ClosedJaxpr:
    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in _inputs(jaxpr)]
    count = len(jaxpr.constvars)

    def derivative(order: int, values: list[Any]) -> Any:
        if not order:
            return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])
        real = {i: v for i, v in enumerate(values) if jnp.issubdtype(v.dtype, jnp.inexact)}

        def lower(moved: dict[int, Any]) -> Any:
            return derivative(order - 1, [moved.get(i, v) for i, v in enumerate(values)])

        return jax.jvp(lower, (real,), (real,))[1]

    return jax.make_jaxpr(lambda values: derivative(_ORDERS_USED, values))(inputs)


def _inputs(jaxpr: core.Jaxpr) -> list[Any]:
    return [*jaxpr.constvars, *jaxpr.invars]


def _key(item: Any, rules: list[Any]) -> Hashable:
    """Equal only for items that compute the same. `rules` gains the custom derivatives left out."""
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):  # one class in newer JAX
        code, constants = getattr(item, "jaxpr", item), getattr(item, "consts", ())
        return _key_of_code(cast(core.Jaxpr, code), rules), _key(constants, rules)
    if isinstance(item, tuple | list):
        return tuple(_key(each, rules) for each in item)
    try:
        if isinstance(item, np.ndarray | np.generic | jax.Array | float):
            array = np.asarray(item)
            return array.dtype, array.shape, array.tobytes()
        hash(item)
    except TypeError:
        return object()  # what cannot be compared is new each time
    return item


def _key_of_code(jaxpr: core.Jaxpr, rules: list[Any]) -> Hashable:
    made = (variable for step in jaxpr.eqns for variable in step.outvars)
    numbers = {variable: number for number, variable in enumerate([*_inputs(jaxpr), *made])}

    def atoms(some: Any) -> Hashable:
        return tuple(
            (a.aval, _key(a.val, rules) if isinstance(a, core.Literal) else (numbers[a],))
            for a in some
        )

    steps = []
    for step in jaxpr.eqns:
        settings = dict(step.params)
        if "jvp_jaxpr_fun" in settings:
            rules.append(settings.pop("jvp_jaxpr_fun"))
        steps.append((step.primitive, atoms(step.invars), _key(sorted(settings.items()), rules)))
    return atoms(_inputs(jaxpr)), tuple(steps), atoms(jaxpr.outvars)
