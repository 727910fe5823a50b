import jax
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

from jaxcp import Status, simulate

KEY = jax.random.key(0)


def test_segments_are_stationary_from_their_first_step_and_independent():
    phi = np.array([[1.2, -0.7, 0.2], [-0.3, 0.1, 0.5]])
    count, spectrum, mean = 100, np.array([2.0, 0.5]), np.array([1.0, -3.0])
    field = simulate.sphar(
        KEY,
        8,
        [4],
        np.repeat(phi[:, None], count, axis=1),
        innovation_spectrum=np.repeat(spectrum[:, None], count, axis=1),
        mean_surface=np.repeat(mean[:, None], count**2, axis=1),
    )
    y = np.asarray(field.y)
    np.testing.assert_allclose(y.mean(axis=1), np.repeat(mean, 4), atol=0.1)
    np.testing.assert_allclose(np.corrcoef(y)[:4, 4:], 0, atol=0.04)
    for k in range(2):
        companion = np.vstack([[*phi[k], 0], np.eye(3, 4)])
        expected = solve_discrete_lyapunov(companion, np.diag([spectrum[k], 0, 0, 0]))
        covariance = np.cov(y[4 * k : 4 * k + 4])
        np.testing.assert_allclose(covariance, expected, atol=0.05 * expected[0, 0])
    np.testing.assert_allclose(field.signal[3], mean[0] + phi[0] @ (y[2::-1] - mean[0]))


def test_the_scenario_has_the_papers_coefficients_and_spectra():
    field = jax.jit(lambda d: simulate.sphar_scenario(KEY, 4000, [2000], lmax=2, q=2, d=d))(4.0)
    y, signal = np.asarray(field.y), np.asarray(field.signal)
    beta = np.array([0.9, 0.9 * 2**-0.25, 0])
    np.testing.assert_allclose((signal[1:] / y[:-1])[[5, 3000]][:, [0, 1, 4]], [-beta, beta])
    variances = (y - signal).reshape(2, 2000, 9)[:, 1:, [0, 1, 4]].var(axis=1)
    np.testing.assert_allclose(variances, [[1, 1 / 2, 1 / 6], [0.5, 1 / 8, 1 / 24]], rtol=0.1)


def test_exactly_the_causal_coefficients_are_accepted():
    phi = np.random.default_rng(0).uniform(-1.2, 1.2, (300, 3))
    causal = [np.abs(np.roots([1, *-row])).max() < 1 for row in phi]
    status = jax.jit(jax.vmap(lambda p: simulate.sphar(KEY, 4, [], p[None, None]).status))(phi)
    np.testing.assert_array_equal(status, np.where(causal, Status.OK, Status.BAD_SETTING))


@pytest.mark.parametrize(
    ("coefficients", "options", "message"),
    [
        ([[0.5, 0.5], [0.5, -1.0]], {}, "at index 1, 1; that segment and multipole are not causal"),
        ([[[0.5, 0.5]], [[0, 0]]], {}, "not causal"),
        ([[0.5]], {}, "there are 2 segments"),
        ([[0.5], [0.5]], {"innovation_spectrum": -1}, "must not be negative"),
        ([[0.5], [0.5]], {"mean_surface": [1, 2, 3]}, r"must be \(1,\) or \(2, 1\)"),
    ],
)
def test_bad_settings_are_refused(coefficients, options, message):
    with pytest.raises(ValueError, match=message):
        simulate.sphar(KEY, 10, [5], coefficients, **options)
