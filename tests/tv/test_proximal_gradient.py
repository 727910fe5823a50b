import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxcp import Status, tv

N = 60
RNG = np.random.default_rng(0)
COUNTS = np.float64(RNG.poisson(np.repeat([3, 40, 10], 20)))
BLUR = np.exp(-0.5 * (np.subtract.outer(np.arange(N), np.arange(N)) / 1.5) ** 2) / 3.76
BLURRED = BLUR @ np.repeat([0.0, 2, 0], 20) + RNG.normal(0, 0.1, N)


def poisson(counts):
    return lambda x: jnp.sum(jnp.exp(x) - counts * x)


def test_poisson_likelihood_gives_the_logarithm_of_the_prox(dtype):
    # The two problems have the same optimality conditions. The starts are far from the answer.
    counts = COUNTS.astype(dtype)
    starts = np.stack([np.zeros(N), np.full(N, -30), 50 * (np.arange(N) == 3)]).astype(dtype)
    found = jax.jit(jax.vmap(lambda x0: tv.proximal_gradient(poisson(counts), x0, 8)))(starts)
    assert not found.status.any()
    assert found.value.dtype == dtype
    expected = np.log(np.asarray(tv.denoise(COUNTS, np.full(N - 1, 8))))
    np.testing.assert_allclose(found.value, [expected] * 3, atol=np.finfo(dtype).eps ** 0.4)
    np.testing.assert_array_equal(found.fitted, found.value)


def test_deconvolution_matches_a_general_solver_and_is_accelerated():
    found = tv.proximal_gradient(
        lambda x: jnp.sum((BLUR @ x - BLURRED) ** 2) / 2, np.zeros(N), 0.05
    )

    def split_objective(z):
        residual = BLUR @ np.cumsum(z[:N] - z[N:]) - BLURRED
        prices = 0.05 * (np.arange(2 * N) % N > 0)
        slope = np.cumsum((BLUR.T @ residual)[::-1])[::-1]
        return residual @ residual / 2 + prices @ z, np.concatenate([slope, -slope]) + prices

    options = {"ftol": 0, "gtol": 1e-10, "maxfun": 10**5}
    bounds = [(0, None)] * 2 * N
    reference = minimize(split_objective, np.zeros(2 * N), jac=True, bounds=bounds, options=options)
    assert found.status == Status.OK
    assert found.num_steps < 300
    assert float(found.objective) == pytest.approx(reference.fun, rel=1e-9)
    np.testing.assert_allclose(found.value, np.cumsum(reference.x[:N] - reference.x[N:]), atol=1e-4)


def test_units_zero_and_huge_weights_and_bad_problems(step):
    def solve(size, gain, weight, x0):
        return tv.proximal_gradient(
            lambda x: gain * jnp.sum((x - size * step) ** 2) / 2, x0, weight
        )

    cases = [(1, 1, 0), (1, 1, 1e30), (1e-9, 1, 1e-9), (1e6, 1e-8, 1e-2), (0, 1, 0), (0, 1, 1)]
    bad = [(1, 1, -1), (np.nan, 1, 1)]
    found = jax.jit(jax.vmap(solve, (0, 0, 0, None)))(*np.array(cases + bad).T, np.arange(N) % 2)
    assert found.status.tolist() == [0] * 6 + [Status.NEGATIVE, Status.NOT_FINITE]
    for (size, gain, weight), value in zip(cases, found.value, strict=False):
        expected = tv.denoise(size * step, np.full(N - 1, weight / gain))
        np.testing.assert_allclose(value, expected, atol=1e-7 * size + 1e-20)
    assert np.isnan(found.value[6:]).all()


@pytest.mark.parametrize("nonnegative", [pytest.param(False, marks=pytest.mark.slow), True])
def test_implicit_derivatives_match_finite_differences(nonnegative):
    def solve(weight, data, power):
        def loss(x):
            return jnp.sum((BLUR**power @ x - data) ** 2) + jnp.sum(x**4) / 100

        options = {"nonnegative": nonnegative, "tolerance": 1e-13}
        return tv.proximal_gradient(loss, np.zeros(N), weight, **options).fitted

    rng = np.random.default_rng(1)
    point = np.full(N - 1, 0.3), BLURRED - 0.2, np.float64(1)
    direction, cotangent = tuple(rng.normal(size=p.shape) for p in point), rng.normal(size=N)

    @jax.jit
    def derivatives(*point):
        x, linear = jax.linearize(solve, *point)
        return x, linear(*direction), jax.linear_transpose(linear, *point)(cotangent)

    x, forward, reverse = derivatives(*point)
    assert (x.min() == 0) if nonnegative else (x.min() < 0)
    above, below = (
        derivatives(*(p + h * d for p, d in zip(point, direction, strict=True)))[0]
        for h in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(forward, (above - below) / 2e-6, atol=1e-5)
    along = sum(np.vdot(*pair) for pair in zip(reverse, direction, strict=True))
    assert along == pytest.approx(np.vdot(cotangent, forward))


@pytest.mark.slow
def test_gradients_of_a_batch_in_float32(code_path):
    def first_rate(counts, weight):
        return jnp.exp(tv.proximal_gradient(poisson(counts), jnp.zeros(N), weight).value[0])

    with jax.enable_x64(False):
        gradients = jax.jit(jax.vmap(jax.grad(first_rate, 1), (None, 0)))
        found = gradients(np.float32(COUNTS), np.float32([30, 60]))
    # The first rate rises by the weight over the length of its segment.
    lengths = [np.argmax(np.diff(tv.denoise(COUNTS, np.full(N - 1, w))) != 0) + 1 for w in (30, 60)]
    np.testing.assert_allclose(found, 1 / np.array(lengths), rtol=1e-3)


def test_running_out_of_steps_or_into_the_edge_of_the_domain_is_reported():
    def solve(counts):
        def loss(x):
            return jnp.sum(x - counts * jnp.log(x))

        return tv.proximal_gradient(loss, np.ones(N), 0.5, max_steps=3000)

    # Without events the infimum lies at a rate of zero, where this loss is not defined.
    found = jax.jit(jax.vmap(solve))(np.stack([COUNTS, COUNTS * (np.arange(N) > 20)]))
    assert found.status.tolist() == [0, Status.NOT_CONVERGED]
    assert found.num_steps[1] == 3000


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="one number, not an array of shape"):
        tv.proximal_gradient(lambda x: x, np.zeros(3), 1)
    with pytest.raises(ValueError, match="not finite at x0"):
        tv.proximal_gradient(lambda x: jnp.sum(jnp.log(x)), np.zeros(1), 1)
    with pytest.raises(ValueError, match=r"x0 is -1\.0 at index 0"):
        tv.proximal_gradient(jnp.sum, [-1, 1], 1, nonnegative=True)
