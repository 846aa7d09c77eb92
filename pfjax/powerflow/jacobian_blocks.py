"""The mismatch and its Jacobian at any voltages, for teaching and for checking."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike
from jaxtyping import Array, Complex

from pfjax.backend.compiling import jit
from pfjax.errors import CaseError
from pfjax.grid.model import Grid
from pfjax.network.balance import PowerBalance
from pfjax.network.layout import Layout, layout_of
from pfjax.network.problem import Problem


class JacobianBlocks(NamedTuple):
    """Derivatives of `mismatch` over all buses, as in Wang, Song and Irving, (2.41) to (2.51)."""

    H: BCOO  # ∂ΔP/∂θ
    N: BCOO  # V ∂ΔP/∂V
    J: BCOO  # ∂ΔQ/∂θ
    L: BCOO  # V ∂ΔQ/∂V


def mismatch(grid: Grid, vm: ArrayLike, va: ArrayLike) -> Complex[Array, " bus"]:
    """ΔP + jΔQ at every bus: scheduled less calculated power. A regulating unit schedules no Q."""
    return _mismatch(_balance(grid), _point(grid, vm, va))


def jacobian(grid: Grid, vm: ArrayLike, va: ArrayLike) -> JacobianBlocks:
    """The blocks by automatic differentiation of each element's equations."""
    return _by_autodiff(_balance(grid), _point(grid, vm, va))


def analytic_jacobian(grid: Grid, vm: ArrayLike, va: ArrayLike) -> JacobianBlocks:
    """The same blocks from their closed forms."""
    return _by_formula(_balance(grid), _point(grid, vm, va))


def _point(grid: Grid, vm: ArrayLike, va: ArrayLike) -> Array:
    return jnp.stack([jnp.broadcast_to(v, len(grid.buses)) for v in (va, vm)], -1).astype(float)


def _balance(grid: Grid) -> PowerBalance:
    grid.refuse_devices("The textbook Jacobian")
    layout = layout_of(grid.with_generators(regulated_bus=-1))
    if not layout.is_plain:
        raise CaseError(
            "The flow of a bus tie is no function of the voltages. Give it a reactance."
        )
    return _formulate(grid, layout)


@jit
def _formulate(grid: Grid, layout: Layout) -> PowerBalance:
    return Problem.of(grid, layout).balance


@jit
def _mismatch(balance: PowerBalance, x: Array) -> Array:
    return -balance.residual(x) @ jnp.array([1, 1j])


def _as_matrices(rows: Array, columns: Array, entries: Array, size: int) -> JacobianBlocks:
    indices = jnp.stack([rows, columns], axis=-1)
    return JacobianBlocks(*(BCOO((data, indices), shape=(size, size)) for data in entries))


@jit
def _by_autodiff(balance: PowerBalance, x: Array) -> JacobianBlocks:
    pattern = balance.layout.pattern
    blocks = -balance.assembly().jacobian(x).at[:, :, 1].multiply(x[pattern.columns, 1:])
    return _as_matrices(pattern.rows, pattern.columns, blocks.reshape(-1, 4).T, len(x))


@jit
def _by_formula(balance: PowerBalance, x: Array) -> JacobianBlocks:
    (va, vm), layout = x.T, balance.layout
    i, j = layout.branch_ends.ravel(), layout.branch_ends[:, ::-1].ravel()
    mutual = jnp.stack([balance.admittances[:, 0, 1], balance.admittances[:, 1, 0]], axis=-1)
    mutual = jnp.where(balance.branches.closed[:, None], mutual, 0).ravel()
    g, b, cos, sin = mutual.real, mutual.imag, jnp.cos(va[i] - va[j]), jnp.sin(va[i] - va[j])
    h = -vm[i] * vm[j] * (g * sin - b * cos)
    n = -vm[i] * vm[j] * (g * cos + b * sin)
    sum_h, sum_n = (jnp.zeros(len(x)).at[i].add(terms) for terms in (h, n))

    at, own = layout.load_bus[:, 0], balance.own_admittances()
    slopes = [z.nominal * vm[at] * (z.current + 2 * vm[at] * z.impedance) for z in balance.loads]
    by_loads = jnp.zeros_like(x).at[at].add(jnp.stack(slopes, axis=-1))
    diagonal = [
        -sum_h,
        sum_n - 2 * vm**2 * own.real - by_loads[:, 0],
        sum_n,
        sum_h + 2 * vm**2 * own.imag - by_loads[:, 1],
    ]
    entries = jnp.concatenate([jnp.array([h, n, -n, h]), jnp.array(diagonal)], axis=1)
    bus = layout.bus[:, 0]
    return _as_matrices(jnp.append(i, bus), jnp.append(j, bus), entries, len(x))
