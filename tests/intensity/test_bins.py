import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcp import Status
from jaxcp.intensity import bin_events


@given(st.lists(st.integers(-20, 60), max_size=40))
def test_each_event_is_counted_in_the_bin_that_starts_at_or_before_it(times):
    bins = bin_events(times, window=(-20, 60), num_bins=8)
    expected = [sum(min((time + 20) // 10, 7) == j for time in times) for j in range(8)]
    assert bins.counts.tolist() == expected
    np.testing.assert_array_equal(bins.edges, np.arange(-20, 61, 10))


def test_replicates_add_their_counts_and_their_exposure():
    bins = bin_events([[0.1, 0.6], [], np.array([0.7])], window=(0, 1), num_bins=2)
    assert (bins.counts.tolist(), bins.exposure.tolist()) == ([1, 2], [1.5, 1.5])


def test_the_default_number_of_bins():
    rng = np.random.default_rng(0)
    sizes = [len(bin_events(rng.random(n)).counts) for n in (5, 400, 2_000_000)]
    assert sizes == [5, 200, 10_000]


@pytest.mark.parametrize(
    "times", [np.arange(1001), pd.date_range("2020-01-01", periods=1001), 7.0 * np.arange(1001)]
)
def test_times_in_whole_steps_do_not_alias(times):
    bins = bin_events(times)
    rates = bins.counts / bins.exposure
    assert len(rates) < 1001
    np.testing.assert_allclose(rates, rates[0])


@pytest.mark.parametrize(
    "convert",
    [
        pd.Series,
        pd.DataFrame,
        np.asarray,
        lambda days: np.asarray(days, "M8[D]"),
        lambda days: [day.date() for day in days],
        lambda days: pd.Series(days.tz_localize("Asia/Tokyo")),
    ],
)
def test_dates_in_any_container(convert):
    days = pd.to_datetime(["2020-01-04", "2020-01-01", "2020-01-03"])
    window = datetime.date(2020, 1, 1), "2020-01-05"
    bins = bin_events(convert(days), window=window, num_bins=2, unit="h")
    assert (bins.counts.tolist(), bins.exposure.tolist()) == ([1, 2], [48, 48])
    assert bins.edges[1].tz_localize(None) == pd.Timestamp("2020-01-03")


def test_durations_and_large_offsets():
    bins = bin_events(pd.to_timedelta([0, 1, 4], unit="h"), num_bins=2, unit="30min")
    assert (bins.counts.tolist(), bins.exposure.tolist()) == ([2, 1], [4, 4])
    with jax.enable_x64(False):
        assert bin_events(1.7e9 + np.array([0, 0.4, 1]), num_bins=2).counts.tolist() == [2, 1]


def test_traced_times_set_a_status():
    times = np.array([[0, 0.5, 1], [0, 0.5, 2], [0, np.nan, 1]])
    bins = jax.jit(jax.vmap(lambda t: bin_events(t, window=(0, 1), num_bins=2)))(times)
    assert bins.counts[0].tolist() == [1, 2]
    assert bins.status.tolist() == [0, Status.OUT_OF_RANGE, Status.NOT_FINITE]


DAYS = pd.to_datetime(["2020-01-01", "2020-02-01"])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0.5, 1.5], {"window": (0, 1)}, "1.5 at index 1; it is outside the window"),
        ([[0.5], [0.2, -1]], {"window": (0, 1)}, r"times\[1\] is -1.0 at index 1"),
        ([0.5, np.nan], {}, "nan at index 1"),
        ([], {}, "no events"),
        ([3, 3], {}, "every event is at 3"),
        ([0.5], {"window": (1, 0)}, "end after it starts"),
        ([0.5], {"window": 1}, "a pair"),
        ([0, 1], {"num_bins": 0}, "at least 1"),
        ([0, 1], {"num_bins": 10**10}, "the limit"),
        (np.ones((3, 3)), {}, "one sequence per replicate"),
        (DAYS, {"window": ("2020-01-02", "2021")}, "at index 0; it is outside"),
        (DAYS, {"window": (0, 1)}, "window cannot be"),
        (DAYS, {"unit": "fortnight"}, "unit must be a duration"),
        (DAYS.insert(1, pd.NaT), {}, "NaT at index 1"),
    ],
)
def test_bad_input_is_named(times, options, message):
    with pytest.raises(ValueError, match=message):
        bin_events(times, **options)
