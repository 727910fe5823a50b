import json
import math
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.sharding import PartitionSpec

from jaxcp import Segmentation, Status, metrics, simulate
from jaxcp.segmentation import StepFit

N = 40
change_lists = st.lists(st.integers(1, N - 1), unique=True, max_size=14).map(sorted)


def padded(changes, status=0):
    positions = np.pad(np.array(changes, np.int32), (0, N - 1 - len(changes)), constant_values=N)
    return Segmentation(jnp.asarray(positions), jnp.int32(len(changes)), jnp.int32(status), N)


def stacked(*results):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def farthest(sources, targets):
    return max((min((abs(s - t) for t in targets), default=N) for s in sources), default=0)


def matches(estimate, truth, margin):
    unused = list(estimate)
    for position in truth:
        close = sorted((abs(x - position), x) for x in unused if abs(x - position) <= margin)
        if close:
            unused.remove(close[0][1])
    return len(estimate) - len(unused)


def plain_covering(estimate, truth):
    found, true = ([set(range(*s)) for s in pairwise([0, *c, N])] for c in (estimate, truth))
    return sum(len(a) * max(len(a & b) / len(a | b) for b in found) for a in true) / N


def plain_scores(estimate, truth):
    hits, sizes = matches(estimate, truth, 5), (len(estimate), len(truth))
    owners = [min(truth, key=lambda t: abs(t - x), default=None) for x in estimate]
    edges = [0, *truth, N]
    return {
        "truth_to_estimate": farthest(truth, estimate),
        "estimate_to_truth": farthest(estimate, truth),
        "hausdorff": max(farthest(truth, estimate), farthest(estimate, truth)),
        "wasserstein": np.abs(np.subtract(estimate, truth)).sum()
        if len(set(sizes)) == 1
        else np.nan,
        "precision": hits / len(estimate) if estimate else 1,
        "recall": hits / len(truth) if truth else 1,
        "f1": 2 * hits / sum(sizes) if sum(sizes) else 1,
        "covering": plain_covering(estimate, truth),
        "no_spurious": None not in owners and len(set(owners)) == len(owners),
        "all_detected": all(
            farthest([b], estimate) <= min(b - a, c - b) / 2
            for a, b, c in zip(edges, edges[1:], edges[2:], strict=False)
        ),
    }


NAMES = list(plain_scores([], []))


@jax.jit
def all_scores(estimate, truth):
    return {name: getattr(metrics, name)(estimate, truth) for name in NAMES}


def assert_scores(scores, estimate, truth):
    for name, expected in plain_scores(estimate, truth).items():
        np.testing.assert_allclose(float(scores[name]), expected, rtol=1e-6, err_msg=name)


@settings(max_examples=300)
@given(change_lists, change_lists)
def test_scores_equal_their_plain_definitions(estimate, truth):
    assert_scores(all_scores(padded(estimate), padded(truth)), estimate, truth)


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [([], []), ([], [7]), ([7], []), (list(range(1, N)), list(range(1, N))), ([9, 22], [10, 20])],
)
def test_empty_and_full_sets(estimate, truth):
    assert_scores(all_scores(padded(estimate), padded(truth)), estimate, truth)


@given(change_lists, change_lists, st.sampled_from([0, 2, 10**12]))
def test_matching_at_any_margin(estimate, truth, margin):
    expected = matches(estimate, truth, margin) / len(truth) if truth else 1
    assert metrics.recall(estimate, truth, margin=margin, n=N) == pytest.approx(expected)


def test_a_batch_inside_shard_map_in_float32_fails_only_its_failed_problem():
    estimates, truth = [[3, 21], [], [20]], [4, 20]
    with jax.enable_x64(False):
        batch = stacked(*map(padded, estimates), padded([4, 20], Status.NOT_FINITE))
        mesh, spec = jax.make_mesh((1,), ("r",), (jax.sharding.AxisType.Auto,)), PartitionSpec("r")
        score = jax.vmap(lambda estimate: all_scores(estimate, truth))
        scores = jax.jit(jax.shard_map(score, mesh=mesh, in_specs=spec, out_specs=spec))(batch)
        np.testing.assert_array_equal(metrics.f1(batch, truth), scores["f1"])
    scores = jax.device_get(scores)
    for i, estimate in enumerate(estimates):
        assert_scores({name: values[i] for name, values in scores.items()}, estimate, truth)
    for values in scores.values():
        assert not values[-1] if values.dtype == bool else np.isnan(values[-1])


def test_lists_may_be_unsorted_and_hold_the_ends():
    assert metrics.covering([N, 20, 0, 5, 5], [5, 20], n=N) == 1
    assert jax.jit(lambda x: metrics.covering(x, [5, 20], n=N))(jnp.array([N, 20, 0, 5, 5])) == 1
    assert metrics.hausdorff([3, 100], [5]) == 95
    assert metrics.hausdorff([], [5]) == math.inf


def test_a_traced_position_outside_the_series_scores_nan():
    assert np.isnan(jax.jit(lambda x: metrics.covering(x, [5], n=N))(jnp.array([5, 20, 1, 2, 99])))


@given(change_lists, st.tuples(change_lists, change_lists, change_lists))
def test_several_annotators(estimate, marked):
    union = sorted({0}.union(*marked))
    precise = matches([0, *estimate], union, 5) / (len(estimate) + 1)
    recalled = np.mean([matches([0, *estimate], [0, *m], 5) / (len(m) + 1) for m in marked])
    assert metrics.annotated_f1(estimate, marked) == pytest.approx(2 / (1 / precise + 1 / recalled))
    expected = np.mean([plain_covering(estimate, m) for m in marked])
    assert metrics.annotated_covering(estimate, marked, n=N) == pytest.approx(expected)


def test_reporting_no_change_gets_the_published_scores(data_dir):
    scores = []
    for name, marked in json.loads((data_dir / "labelled/annotations.json").read_text()).items():
        n = len((data_dir / f"labelled/{name}.csv").read_text().splitlines()) - 1
        scores.append(
            [metrics.annotated_covering([], marked, n=n), metrics.annotated_f1([], marked)]
        )
    np.testing.assert_allclose(np.mean(scores, axis=0), [0.572, 0.644], atol=6e-4)


def test_only_changes_of_high_energy_need_detecting():
    truth = simulate.steps(jax.random.key(0), N, [10, 30], [0, 3, 3.1])
    assert not metrics.all_detected([12], truth)
    assert metrics.all_detected([12], truth, sigma=1)
    assert not metrics.all_detected([16], truth, sigma=1)
    # The first change has squared energy 60 against 2 log 6 + q, and c = 3 allows 1.96 samples.
    assert not metrics.all_detected([], truth, sigma=1, q=56)
    assert metrics.all_detected([], truth, sigma=1, q=57)
    assert metrics.all_detected([11], truth, sigma=1, c=3)
    assert not metrics.all_detected([12], truth, sigma=1, c=3)


def test_mise():
    truth = simulate.steps(jax.random.key(0), N, [10], [0, 2])
    fit = StepFit(jnp.array([20], jnp.int32), jnp.int32(1), jnp.int32(0), N, jnp.array([0.0, 2.0]))
    assert metrics.mise(fit, truth) == 1
    np.testing.assert_array_equal(metrics.mise(stacked(fit, fit), truth), [1, 1])
    slope = jax.grad(metrics.mise)(jnp.zeros(N, jnp.float32), truth)
    np.testing.assert_allclose(slope, -2 * truth.signal / N, rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.covering([1], [2]), "pass n"),
        (lambda: metrics.f1([1.5], [2]), "estimate is 1.5 at index 0"),
        (lambda: metrics.f1(padded([1]), [2, 41]), "truth is 41.0 at index 1"),
        (lambda: metrics.f1(padded([1]), [2], n=50), r"differ in length: \[40, 50\]"),
        (lambda: metrics.f1([1], [2], margin=-1), "margin"),
        (lambda: metrics.annotated_f1([1], []), "annotations is empty"),
        (lambda: metrics.annotated_f1([1], [2, 3]), r"annotations\[0\] must be a list"),
        (lambda: metrics.mise(np.zeros((3, 1)), np.zeros(3)), "shape"),
        (lambda: metrics.mise(padded([1]), np.zeros(N)), "no fitted values"),
        (lambda: metrics.all_detected([1], [2], n=N, sigma=1), "Simulation"),
        (lambda: metrics.all_detected([1], [2], n=N, q=1), "pass sigma"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
