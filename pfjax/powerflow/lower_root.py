"""Whether a root is on the lower half of its PV curve, where no grid can run.

Seen from one bus, the Jacobian's determinant changes sign at the nose. That test costs a
factorisation, so only a root with a low voltage or a wide angle takes it.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from pfjax.network.problem import Problem
from pfjax.numerics.batches.members import in_any_member
from pfjax.powerflow.found import Found

# From a solution, which is on the upper half, Newton's method hardly ever crosses the nose.
_SUSPECT_VM, _SUSPECT_VM_FROM_A_SOLUTION = 0.9, 0.75
# A bus whose voltage a distant unit or a device holds has a determinant near 0, of either sign.
_CLEARLY_NEGATIVE = -1e-3


def is_lower_root(problem: Problem, found: Found, *, from_solution: bool) -> Bool[Array, ""]:
    """The test at the bus with the lowest voltage, and at the branch with the widest angle."""
    ends, branches = problem.layout.branch_ends, problem.balance.branches

    def cosines() -> Array:
        across = jnp.cos(found.va[ends[:, 0]] - found.va[ends[:, 1]] - branches.shift)
        return jnp.append(jnp.where(branches.closed, across, 1), 1)

    suspect = found.lowest_vm < (_SUSPECT_VM_FROM_A_SOLUTION if from_solution else _SUSPECT_VM)
    if not from_solution:
        suspect |= cosines().min() < 0
    suspect &= found.converged

    def test() -> Array:
        held, across = problem.held(found.modes), cosines()
        weakest = jnp.where(held[: len(found.vm), 1], jnp.inf, found.vm).argmin()
        pair = jnp.pad(ends, ((0, 1), (0, 0)))[across.argmin()]
        widest = jnp.where(problem.holds_angle[pair[1]], pair[0], pair[1])
        buses = jnp.stack([weakest, jnp.where(across.min() < 0, widest, weakest)])
        inverse = problem.equations(found.modes).inverse(found.root.x, held)

        def response(bus: Array, power: Array) -> Array:
            return inverse(jnp.zeros(held.shape).at[bus].set(power * ~held[bus]))[bus]

        blocks = jax.vmap(response)(jnp.repeat(buses, 2), jnp.tile(jnp.eye(2), (2, 1)))
        (a, b), (c, d) = blocks.reshape(2, 2, 2).transpose(1, 2, 0)
        by_both = a * d - b * c < _CLEARLY_NEGATIVE * (a * a + b * b + c * c + d * d)
        return suspect & jnp.any(jnp.where(held[buses, 1], a < 0, by_both) & ~held[buses, 0])

    return jax.lax.cond(in_any_member(suspect), test, lambda: suspect & False)
