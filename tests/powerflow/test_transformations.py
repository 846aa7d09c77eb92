"""The power flow under jit, vmap and grad, on both layers."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfjax as pf
from tests.gradients import check_gradient
from tests.pypower_case import imbalance, pypower_flow

GRID = pf.load("case30")
GRID = GRID.with_branches(b=GRID.branches.b + 0.01)  # or one has no flow, where |S| has a kink
INPUTS = {
    "loads": ("p", "q", "p_current", "q_impedance"),
    "generators": ("p", "vm_set"),
    "branches": ("r", "x", "b", "tap", "shift"),
    "shunts": ("g", "b"),
}
VALUES = {t: {c: getattr(getattr(GRID, t), c) for c in columns} for t, columns in INPUTS.items()}


@functools.cache
def base():
    return pf.power_flow(GRID)


def measure(values):
    grid = GRID
    for table, columns in values.items():
        grid = getattr(grid, f"with_{table}")(**columns)
    s = pf.power_flow(grid, start=base(), tol=1e-12)
    fields = s.vm, s.va, s.generator_p, s.generator_q, s.p_from, s.q_to, s.loading
    return s.losses + sum(jnp.sin(1 + jnp.arange(len(field))) @ field for field in fields)


@jax.jit
@jax.vmap
def scenarios(p, q):
    return pf.power_flow(GRID.with_loads(p=p, q=q), start=base())


@jax.jit
@jax.vmap
def variants(p, x, closed, running, share):
    grid = GRID.with_loads(p=p, p_impedance=share, q_current=share).with_branches(
        x=x, closed=closed
    )
    return pf.power_flow(grid.with_generators(in_service=running), start=base())


def random_loads(seed, deviation, count=19):
    factor = 1 + deviation * np.random.default_rng(seed).standard_normal((count, len(GRID.loads)))
    return factor * np.asarray(GRID.loads.p), factor * np.asarray(GRID.loads.q)


@pytest.fixture(autouse=True)
def solved_base():
    base()


@pytest.mark.kernel
def test_a_batch_of_loads_matches_pypower(instruction_set):
    p, q = random_loads(0, 0.05)
    p[3], p[7] = 2.5 * p[3], 3.2 * p[7]  # too far for the shared factors
    batch = scenarios(p, q)
    for k in (0, 3, 7, 18):
        v, units, lines, success = pypower_flow(GRID.with_loads(p=p[k], q=q[k]))
        s = batch.member(k)
        assert success and s.converged and s.mismatch <= 1e-8
        np.testing.assert_allclose(s.v, v, atol=1e-7)
        np.testing.assert_allclose(
            np.c_[s.generator_p, s.generator_q], units[:, 1:3] / 100, atol=1e-6
        )
        flows = np.c_[s.p_from, s.q_from, s.p_to, s.q_to]
        np.testing.assert_allclose(flows, lines[:, 13:17] / 100, atol=1e-6)
        assert s.losses == pytest.approx(flows[:, [0, 2]].sum(), abs=1e-9)


@pytest.mark.kernel
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32), outages=st.floats(0, 0.15))
def test_any_batch_equals_a_loop_and_balances(seed, outages):
    random, count = np.random.default_rng(seed), 11
    inputs = (
        random_loads(seed, 0.2, count)[0],
        np.asarray(GRID.branches.x) * random.uniform(0.7, 1.3, (count, 41)),
        random.random((count, 41)) >= outages,
        random.random((count, 6)) >= outages,
        random.random((count, 1)) * np.ones(len(GRID.loads)),
    )
    batch = variants(*inputs)
    for k, (p, x, closed, running, share) in enumerate(zip(*inputs, strict=True)):
        grid = GRID.with_loads(p=p, p_impedance=share, q_current=share)
        grid = grid.with_branches(x=x, closed=closed).with_generators(in_service=running)
        alone, member = pf.power_flow(grid, start=base()), batch.member(k)
        assert member.status == alone.status
        if alone.converged and member.energised.any():
            np.testing.assert_allclose(member.v, alone.v, atol=1e-7)
            assert imbalance(grid, member) < 1e-7


@pytest.mark.kernel
def test_outages_on_borrowed_factors_match_pypower_in_as_few_steps(instruction_set):
    grid = pf.load("case300")
    start = pf.power_flow(grid)
    closed = np.arange(len(grid.branches)) != np.arange(0, 400, 4)[:, None]
    closed[::7, 200] = False

    def solve(closed, x):
        return pf.power_flow(grid.with_branches(closed=closed, x=x), start=start)

    borrowed = jax.vmap(solve, (0, None))(closed, grid.branches.x)
    # With reactances of its own, a member shares nothing and is factored in full.
    own = jax.vmap(solve)(closed, np.tile(grid.branches.x, (len(closed), 1)))
    np.testing.assert_array_equal(borrowed.status, own.status)
    np.testing.assert_allclose(borrowed.v, own.v, atol=1e-7)
    assert np.mean(borrowed.iterations == own.iterations) > 0.9
    assert {0, 1} <= set(borrowed.status.tolist())
    for k in np.flatnonzero(borrowed.status == 0)[::16]:
        v, *_, success = pypower_flow(grid.with_branches(closed=closed[k]))
        assert success
        np.testing.assert_allclose(borrowed.v[k], v, atol=1e-7)


@pytest.mark.slow
def test_the_portable_layer_gives_the_same_batch():
    p, q = random_loads(1, 0.2)
    p[2] *= 20
    with pf.portable():
        portable = scenarios(p, q)
    native = scenarios(p, q)
    np.testing.assert_array_equal(portable.status, native.status)
    for field in ("vm", "va", "generator_p", "generator_q", "q_from", "loading", "losses"):
        np.testing.assert_allclose(getattr(portable, field), getattr(native, field), atol=1e-6)


@pytest.mark.kernel
def test_the_gradient_by_every_input():
    gradient = check_gradient(measure, VALUES, step=1e-7)
    assert all(np.any(leaf) for leaf in jax.tree.leaves(gradient))


@pytest.mark.slow
def test_forward_and_second_derivatives(layer):
    random = np.random.default_rng(2)
    a, b = (jax.tree.map(lambda v: 0.01 * random.standard_normal(v.shape), VALUES) for _ in "ab")

    def along(t):
        return measure(jax.tree.map(lambda v, a, b: v + t[0] * a + t[1] * b, VALUES, a, b))

    @jax.jit
    def derivatives(t):
        return along(t), jax.jacfwd(along)(t), jax.hessian(along)(t)

    (_, slope, curvature), step = derivatives(np.zeros(2)), 1e-4
    for k, h in enumerate(step * np.eye(2)):
        up, down = derivatives(h), derivatives(-h)
        np.testing.assert_allclose(slope[k], (up[0] - down[0]) / (2 * step), rtol=1e-6)
        np.testing.assert_allclose(curvature[k], (up[1] - down[1]) / (2 * step), rtol=1e-5)


@pytest.mark.kernel
def test_a_failed_member_changes_no_other_value_or_gradient():
    @jax.jit
    @functools.partial(jax.value_and_grad, argnums=(0, 1), has_aux=True)
    def total(x, p, counted):
        batch = jax.vmap(
            lambda p: pf.power_flow(GRID.with_branches(x=x).with_loads(p=p), start=base())
        )(p)
        each = batch.losses + batch.vm[:, -1] + batch.loading[:, 0] + batch.generator_q[:, 1]
        return jnp.where(counted, each, 0).sum(), (batch.status, each)

    p, counted = random_loads(3, 0.1)[0], ~np.isin(np.arange(19), [4, 9])
    spoilt = p.copy()
    spoilt[4], spoilt[9, 0] = 50 * p[4], np.nan
    (_, (_, clean)), clean_gradient = total(GRID.branches.x, p, counted)
    (_, (status, each)), gradient = total(GRID.branches.x, spoilt, counted)
    np.testing.assert_array_equal(status, ~counted * pf.PowerFlowStatus.DIVERGED)
    np.testing.assert_array_equal(each, np.where(counted, clean, np.nan))
    chex.assert_trees_all_equal(gradient, clean_gradient)


def test_new_values_never_recompile(caplog):
    def solve(k):
        grid = GRID.with_loads(p=np.asarray(GRID.loads.p) * (1 + k / 10))
        grid = grid.with_branches(closed=np.arange(41) != k)
        grid = grid.with_generators(in_service=np.arange(6) != 1 + k)
        return pf.power_flow(grid, start=base(), tol=10.0 ** -(6 + k), max_steps=10 + k)

    solve(0)
    with jax.log_compiles():
        solutions = [solve(1), solve(2)]
    assert not caplog.records
    assert solutions[0].losses != solutions[1].losses


@pytest.mark.slow
def test_the_portable_layer_lowers_for_cuda():
    def losses(p):
        return pf.power_flow(GRID.with_loads(p=p), q_limits=True).losses

    program = jax.jit(jax.vmap(jax.value_and_grad(losses)))
    text = jax.export.export(program, platforms=["cuda"])(random_loads(0, 0)[0]).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(pf.CaseError, match="jax_enable_x64"):
        GRID.with_loads(p=0.1)
