import jax
import numpy as np
import pytest

from jaxcp import Status, simulate

KEY = jax.random.key(0)


@pytest.mark.slow
def test_counts_have_the_mean_and_dispersion_asked_for():
    def draw(dispersion):
        levels = [2, 50, 1e7]
        return simulate.poisson_counts(
            KEY, 12_000, [4000, 8000], levels, exposure=3, dispersion=dispersion
        )

    drawn = jax.jit(jax.vmap(draw))(np.array([1, 4, 0.5]))
    counts = np.asarray(drawn.y[:2]).reshape(2, 3, 4000)
    np.testing.assert_allclose(counts.mean(axis=2), [[6, 150, 3e7]] * 2, rtol=0.04)
    np.testing.assert_allclose(
        counts.var(axis=2) / counts.mean(axis=2), [[1] * 3, [4] * 3], rtol=0.1
    )
    assert drawn.status.tolist() == [0, 0, Status.BAD_SETTING]


def test_the_truth_leaves_out_a_change_of_no_size():
    drawn = simulate.poisson_counts(KEY, 4, [1, 3], [0, 4, 4], exposure=1e4)
    assert drawn.tolist() == [1]
    assert drawn.signal.tolist() == [0, 4, 4, 4]
    np.testing.assert_allclose(drawn.y / 1e4, drawn.signal, rtol=0.03)


def test_event_times_follow_the_intensity():
    copies = simulate.poisson_process(KEY, [12], [1, 5], window=(10, 14), replicates=2000)
    counts = np.array([np.histogram(times, 4, (10, 14))[0] for times in copies])
    assert counts.sum() == sum(map(len, copies))
    np.testing.assert_allclose(
        [counts.mean(axis=0), counts.var(axis=0)], [[1, 1, 5, 5]] * 2, rtol=0.12
    )
    np.testing.assert_array_equal(
        simulate.poisson_process(KEY, [12], [1, 5], window=(10, 14)), copies[0]
    )


@pytest.mark.parametrize(
    ("times", "levels", "message"),
    [
        ([0.5], [1], "one more level"),
        ([0.5, 0.4], [1, 1, 1], "must increase"),
        ([0.5], [1, -1], "negative"),
        ([], [1e12], "the limit"),
    ],
)
def test_bad_input_is_named(times, levels, message):
    with pytest.raises(ValueError, match=message):
        simulate.poisson_process(KEY, times, levels)
