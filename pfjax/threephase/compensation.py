"""The fast path for feeders: one factorisation, and an iteration on the loads' currents alone.

The network is factored with the loads linearised as they were in an earlier solution. That does
not depend on the present loads, so a batch of load scenarios shares it. The unknowns are the
currents that the loads draw beyond that linear model, and no line is evaluated while iterating.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pfjax.numerics.equations import AbstractEquations, Held, Inverse
from pfjax.numerics.newton import AbstractSolver, Root, find_root
from pfjax.sparse.pattern import Vector
from pfjax.threephase.loads import Load
from pfjax.threephase.network import Network
from pfjax.threephase.phasors import times

Ports = Float[Array, "load 2"]


class _Substitution(AbstractSolver):
    """Takes the residual itself as the step."""

    default_max_steps: ClassVar[int] = 20

    def step(
        self, equations: Any, x: Vector, held: Held, residual: Vector, count: Array, state: Any
    ) -> tuple[Vector, Any]:
        return x - residual, state


class _Compensation(AbstractEquations):
    """Each load's excess current, less what its law gives at the voltage that results."""

    loads: Load
    nodes: Int[Array, "load 2"]
    weights: Float[Array, "load 2"]  # 0 at a node whose voltage is given
    factored: Any
    open_circuit: Ports  # u without any excess
    intercept: Ports  # of the linear model
    slope: Float[Array, "load 2 2"]

    def injected(self, currents: Ports) -> Vector:
        nodal = jnp.zeros((len(self.factored.pattern.position), 2))
        return nodal.at[self.nodes].add(self.weights[:, :, None] * currents[:, None, :])

    def excess(self, u: Ports) -> Ports:
        return jax.vmap(Load.current)(self.loads, u) - self.intercept - times(self.slope, u)

    def residual(self, x: Ports) -> Ports:
        drop = _across(self.factored(self.injected(x)), self.nodes, self.weights)
        return x - self.excess(self.open_circuit - drop)

    def inverse(self, x: Vector, held: Held, *, reused: bool = False) -> Inverse:
        raise NotImplementedError("Derivatives come from the network's own equations.")


def _across(x: Vector, nodes: Array, weights: Array) -> Ports:
    return x[nodes[:, 0]] * weights[:, :1] + x[nodes[:, 1]] * weights[:, 1:]


def compensate(network: Network, start: Vector, earlier: Ports, tol: Array) -> Root:
    """Solve from `start`, at which the loads were scheduled to draw the `earlier` P and Q."""
    held, nodes, loads = network.held, network.groups.loads.nodes, network.groups.loads.parameters
    model = loads._replace(p=earlier[:, 0], q=earlier[:, 1])
    linearised = network.with_parameters("loads", model)
    factored = linearised.inverse(start, held, reused=True)
    base = jnp.where(held, start, start - factored(jnp.where(held, 0, linearised.residual(start))))
    u = _across(start, nodes, loads.weights)
    slope = jax.vmap(jax.jacfwd(Load.current, argnums=1))(model, u)
    equations = _Compensation(
        loads,
        nodes,
        jnp.where(held[nodes, 0], 0, loads.weights),
        factored,
        _across(base, nodes, loads.weights),
        jax.vmap(Load.current)(model, u) - times(slope, u),
        slope,
    )
    # The errors of the loads at a node add up, so they share its tolerance.
    crowding = jnp.zeros(len(start)).at[nodes].add(jnp.abs(loads.weights))[nodes].max(axis=1)
    root = find_root(
        equations,
        jnp.zeros(u.shape),  # the same for a whole batch, so its first residual is cheap
        jnp.zeros(u.shape, bool),
        tolerance=tol / crowding[:, None],
        max_steps=_Substitution.default_max_steps,
        solver=_Substitution(),
    )
    x = jnp.where(held, start, base - factored(equations.injected(root.x)))
    return Root(x, -equations.injected(root.residual), root.steps, root.converged)
