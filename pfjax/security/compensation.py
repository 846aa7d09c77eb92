"""Compensation: solving with A + M·C·Mᵀ on the factors of A."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Inexact
from numpy.typing import ArrayLike

from pfjax.backend.compiling import jit
from pfjax.errors import CaseError
from pfjax.sparse.matrix import LDU

# The small system is singular if it keeps less than this of the terms that cancel in it.
_CANCELLED = 1e-11


class Correction(NamedTuple):
    """Turns a solution with A into one with A + M·C·Mᵀ: x = x₀ − W·(I + C·MᵀW)⁻¹·C·Mᵀx₀."""

    w: Inexact[Array, "row change"]  # A⁻¹·M
    gain: Inexact[Array, "change change"]  # (I + C·MᵀW)⁻¹·C
    m: Inexact[Array, "row change"]
    ok: Bool[Array, ""]

    @classmethod
    def of(cls, w: Array, m: Array, c: Array) -> Self:
        """The correction, given W."""
        identity, coupling = jnp.eye(len(c)), c @ (m.T @ w)
        scale = 1 + jnp.abs(coupling).sum(axis=1, keepdims=True)
        balanced = jax.lax.stop_gradient((identity + coupling) / scale)
        ok = jnp.all(jnp.linalg.svd(balanced, compute_uv=False) > _CANCELLED)
        return cls(w, jnp.linalg.solve(identity + jnp.where(ok, coupling, 0), c), m, ok)

    def __call__(self, x: Array) -> Array:
        return jnp.where(self.ok, x - self.w @ (self.gain @ (self.m.T @ x)), jnp.nan)


class Compensated(eqx.Module):
    """A changed matrix, solved with the factors of the original."""

    factors: LDU
    correction: Correction

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if either matrix is singular, as when a change cuts part of a network off."""
        return self.factors.ok & self.correction.ok

    @jax.jit
    def solve(self, b: ArrayLike) -> Inexact[Array, "row ..."]:
        """Solve for a vector or for each column of a matrix. The result is NaN unless `ok`."""
        return jnp.where(self.ok, self.correction(_finite_solve(self.factors, b)), jnp.nan)


def compensate(factors: LDU, m: ArrayLike, c: ArrayLike) -> Compensated:
    """Prepare to solve with A + M·C·Mᵀ, at one solve for each column of M.

    For one change `m` is a vector and `c` a number: an impedance z from node i to j has
    m = e_i − e_j and c = 1/z, or −1/z to remove it. For several, `m` has a column each, and `c` is
    a matrix or its diagonal. Works under `jit`, `vmap` and `grad`.
    """
    m, c = jnp.asarray(m), jnp.atleast_1d(jnp.asarray(c))
    m, c = m[:, None] if m.ndim == 1 else m, jnp.diag(c) if c.ndim == 1 else c
    if m.ndim != 2 or c.shape != (m.shape[1],) * 2:
        raise CaseError(
            f"m has shape {m.shape} and c {c.shape}. Give c one row for each column of m."
        )
    return _compensate(factors, m, c)


@jit
def _compensate(factors: LDU, m: Array, c: Array) -> Compensated:
    return Compensated(factors, Correction.of(_finite_solve(factors, m), m, c))


def _finite_solve(factors: LDU, b: ArrayLike) -> Array:
    # A singular scenario's NaN would reach a shared gradient through the products that follow.
    return jnp.where(factors.ok, factors.solve(b), 0)
