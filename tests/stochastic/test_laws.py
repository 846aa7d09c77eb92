import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from pfjax import CaseError
from pfjax.stochastic import Continuous, Cumulants, Discrete, Normal, Wind
from pfjax.stochastic.normals import normal_of
from pfjax.stochastic.random_bits import random_bits
from pfjax.stochastic.sobol import LAP, SobolPoints

cumulants = jax.jit(lambda law: law.cumulants())
from_normal = jax.jit(lambda law, z: law.from_normal(z))
EVEN_NORMALS = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)


def gamma(shape):
    return Cumulants(shape * np.cumprod([1.0, *range(1, 8)]))


def test_the_bits_are_splitmix64s():
    # The first outputs of the reference implementation from the seed 1234567.
    known = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    bits = jax.jit(random_bits, static_argnums=1)(jax.random.key(1234567), 3)
    assert bits.tolist() == [each >> 32 for each in known]


def test_normals_invert_the_normal_law_out_to_the_last_bit():
    ends = np.arange(300)
    bits = np.r_[ends, 2**31 - 150 + ends, 2**32 - 1 - ends, np.arange(0, 2**32, 100_003)]
    expected = stats.norm.ppf((bits + 0.5) / 2**32)
    np.testing.assert_allclose(jax.jit(normal_of)(bits.astype(np.uint32)), expected, atol=1e-6)


def test_each_sobol_replicate_is_a_net():
    key = jax.random.key(0)
    points = SobolPoints.of(40, 512, 2, key)
    draw = jax.jit(jax.vmap(lambda i: points.bits(key, i, 40)))
    bits, next_lap = (np.asarray(draw(first + jnp.arange(512))) for first in (0, 2 * LAP))
    assert (bits != next_lap).all()
    for replicate in bits[0::2], bits[1::2], next_lap[0::2]:
        assert (np.sort(replicate >> 24, axis=0) == np.arange(256)[:, None]).all()
        assert len({(a >> 28, b >> 28) for a, b in replicate[:, :2]}) == 256
    assert (bits[0] != bits[1]).all()


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        (Normal(2.0, 3.0), stats.norm(2, 3)),
        (Discrete.units(10, 1.0, 0.08), stats.binom(10, 0.92)),
        (Discrete.empirical(np.arange(40.0)[::-1]), stats.randint(0, 40)),
        (Continuous.solar(2.0, 2.5, 0.8), stats.beta(2.5, 0.8, scale=2)),
    ],
)
def test_a_law_has_scipys_moments_and_draws(law, exact):
    k = np.asarray(cumulants(law).values)
    found = k[0], k[1], k[2] / k[1] ** 1.5, k[3] / k[1] ** 2
    np.testing.assert_allclose(found, exact.stats("mvsk"), rtol=2e-4, atol=1e-12)
    drawn = from_normal(law, EVEN_NORMALS)
    np.testing.assert_allclose(drawn, exact.ppf(stats.norm.cdf(EVEN_NORMALS)), atol=5e-5)


def test_wind_follows_its_power_curve():
    def power(speed):
        return 0.5 * np.clip((speed**3 - 27) / (12**3 - 27), 0, 1) * (speed < 25)

    speeds = stats.weibull_min(2.2, scale=11)
    first, second = (
        integrate.quad(lambda v, n=n: power(v) ** n * speeds.pdf(v), 3, 25, points=[12])[0]
        for n in (1, 2)
    )
    farm = Wind(0.5, scale=11.0, shape=2.2)
    np.testing.assert_allclose(cumulants(farm).values[:2], [first, second - first**2], rtol=1e-10)
    expected = power(speeds.isf(stats.norm.sf(EVEN_NORMALS)))
    np.testing.assert_allclose(from_normal(farm, EVEN_NORMALS), expected, atol=1e-7)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_cumulants_add_under_convolution(seed):
    random = np.random.default_rng(seed)
    (a, b), (p, q) = random.normal(size=(2, 3)), random.dirichlet(np.ones(3), 2)
    both = Discrete(a, p) + Discrete(b, q)
    added = cumulants(Discrete(a, p)) + cumulants(Discrete(b, q))
    np.testing.assert_allclose(cumulants(both).values, added.values, rtol=1e-8, atol=1e-9)


def test_convolved_units_are_binomial_and_give_its_risk():
    plant = Discrete.units(3, 0.1, 0.2) + Discrete.units(4, 0.1, 0.2)
    exact = stats.binom(7, 0.8)
    np.testing.assert_allclose(plant.values, 0.1 * np.arange(8))
    np.testing.assert_allclose(plant.probabilities, exact.pmf(np.arange(8)))
    assert plant.expectation() == pytest.approx(0.56)
    assert plant.expectation(lambda p: p < 0.45) == pytest.approx(exact.cdf(4))
    shortfall = exact.expect(lambda units: np.maximum(0.45 - 0.1 * units, 0))
    assert plant.expectation(lambda p: (0.45 - p).clip(0)) == pytest.approx(shortfall)
    several = Discrete.units(3, 0.1, [0.2, 0.5]) + Discrete.units(4, 0.1, 0.2)
    np.testing.assert_allclose(several.expectation(), [0.56, 0.47])


@pytest.mark.parametrize("method", ["gram-charlier", "edgeworth", "von-mises"])
def test_every_method_gives_the_normal_law(method):
    x, normal = np.linspace(18, 46, 8), cumulants(Normal(30.0, 5.0))
    np.testing.assert_allclose(normal.below(x, method), stats.norm.cdf(x, 30, 5), rtol=1e-12)
    np.testing.assert_allclose(normal.density(x, method), stats.norm.pdf(x, 30, 5), rtol=1e-12)


@pytest.mark.parametrize(("method", "rate"), [("gram-charlier", 1.5), ("edgeworth", 2.5)])
def test_series_approach_a_gamma_law_at_their_known_rate(method, rate):
    def errors(shape):
        law, x = gamma(shape), shape + np.linspace(-2.5, 3, 8) * np.sqrt(shape)
        density = (law.density(x, method) - stats.gamma.pdf(x, shape)) * np.sqrt(shape)
        return np.abs([law.below(x, method) - stats.gamma.cdf(x, shape), density]).max(axis=1)

    np.testing.assert_allclose(np.log2(errors(400) / errors(800)), rate, atol=0.1)


def test_von_mises_recovers_laws_of_up_to_four_points():
    values = np.array([-1.0, 0.5, 2.0, 7.0])
    shares = np.array([[0.1, 0.2, 0.3, 0.4], [0.5, 0.3, 0, 0.2], [0, 0.99, 0, 0.01], [0, 0, 1, 0]])
    law = cumulants(Discrete(values, shares))
    for x in -2.0, 0.0, 1.0, 3.0, 8.0:
        expected = shares[:, values > x].sum(axis=1)
        np.testing.assert_allclose(law.above(np.array(x), "von-mises"), expected, atol=1e-9)


def test_constants_and_infinite_limits_give_no_nan():
    x, constant = np.array([-np.inf, 0, 0.5, 0.99, 1, 1.01, 9, np.inf]), cumulants(Normal(1.0, 0.0))
    assert constant.above(x).tolist() == [1, 1, 1, 1, 0, 0, 0, 0]
    assert not constant.density(x).any()
    np.testing.assert_allclose(gamma(30).above(x)[::7], [1, 0], atol=1e-200)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Normal(1, -0.1), "std holds -0.1"),
        (lambda: Normal(np.nan, 1), "mean holds nan"),
        (lambda: Normal("one", 1), "mean must be a number"),
        (lambda: Discrete([1, 2], [0.5, 0.4]), "add up to 0.9"),
        (lambda: Discrete([1, 2], [1.0]), "one probability for each value"),
        (lambda: Discrete.empirical([]), "at least one value"),
        (lambda: Discrete.units(2, 1, 8), "outage_rate holds 8"),
        (lambda: Wind(1, scale=8, cut_in=13), "rated_speed − cut_in"),
        (lambda: Continuous.solar(1, -2, 1), "alpha holds -2"),
    ],
)
def test_a_bad_law_is_refused(build, message):
    with pytest.raises(CaseError, match=message):
        build()
