"""Damped least squares by bidiagonalisation (Paige and Saunders, ACM TOMS 8(1), 1982)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array


class _State(NamedTuple):
    x: Array
    u: Array
    v: Array
    w: Array
    alpha: Array
    rho_bar: Array
    phi_bar: Array
    squares: Array  # running sums for the norms of A, of its inverse and of the damped residual
    steps: Array
    going: Array


def lsqr(
    times: Callable[[Array], Array],
    rhs: Array,
    *,
    damping: ArrayLike,
    atol: ArrayLike,
    condition_limit: ArrayLike,
    max_steps: ArrayLike,
) -> Array:
    """The x that minimises ‖Ax - rhs‖² + damping²‖x‖², for a square linear map `times`.

    It stops when ‖Aᵀr‖ ≤ `atol`·‖A‖‖r‖, when the estimated condition number passes its limit, or
    after `max_steps`. Stopping early leaves out the small singular values.
    """
    transposed = jax.linear_transpose(times, rhs)

    def advance(state: _State) -> _State:
        u, beta = _unit(times(state.v) - state.alpha * state.u)
        v, alpha = _unit(transposed(u)[0] - beta * state.v)
        # One rotation removes the damping, and a second the subdiagonal.
        damped = jnp.hypot(state.rho_bar, damping)
        psi, phi_bar = state.phi_bar * damping / damped, state.phi_bar * state.rho_bar / damped
        rho = jnp.hypot(damped, beta)
        cosine, sine, along = damped / rho, beta / rho, state.w / rho
        added = state.alpha**2 + beta**2 + damping**2, jnp.sum(along**2), psi**2
        squares = state.squares + jnp.stack(added)
        norm, residual = jnp.sqrt(squares[0]), jnp.sqrt((sine * phi_bar) ** 2 + squares[2])
        going = jnp.abs(alpha * sine * cosine * phi_bar) > atol * norm * residual
        going &= (norm * jnp.sqrt(squares[1]) < condition_limit) & (state.steps + 1 < max_steps)
        x, w = state.x + cosine * phi_bar * along, v - sine * alpha * along
        return _State(
            x, u, v, w, alpha, -cosine * alpha, sine * phi_bar, squares, state.steps + 1, going
        )

    u, beta = _unit(rhs)
    v, alpha = _unit(transposed(u)[0])
    going = (alpha > 0) & (jnp.asarray(max_steps) > 0)
    first = _State(0 * rhs, u, v, v, alpha, alpha, beta, jnp.zeros(3), jnp.int32(0), going)
    return jax.lax.while_loop(lambda state: state.going, advance, first).x


def _unit(vector: Array) -> tuple[Array, Array]:
    length = jnp.sqrt(jnp.sum(vector**2))
    return vector / jnp.where(length > 0, length, 1), length
