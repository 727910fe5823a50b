import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxcp
from jaxcp import cusum, plot
from jaxcp.segmentation import StepFit


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close(figure)


def halves(n, levels=(0.0, 5.0)):
    return StepFit(np.array([n // 2], np.int32), np.int32(1), np.int32(0), n, np.array(levels))


def drawn(ax, label):
    return next(artist for artist in ax.get_children() if artist.get_label() == label)


def test_everything_is_on_the_users_time_axis(ax):
    y = pd.Series(
        np.repeat([0, 2], 30) + np.random.default_rng(0).normal(size=60), range(1900, 1960)
    )
    y[1910] = 40
    result = jaxcp.detect(y)
    assert plot.series(y, result, ax) is ax
    low, high = 1900 + np.asarray(result.intervals[0])
    band = drawn(ax, "interval")
    assert low < high
    assert (band.get_x(), band.get_width()) == (low, high - low)
    assert drawn(ax, "change").get_segments()[0][0, 0] == 1900 + result.tolist()[0]
    assert drawn(ax, "outlier").get_xydata().tolist() == [[1910, 40]]
    heights = drawn(ax, "fit").get_ydata()
    np.testing.assert_allclose(np.unique(heights[~np.isnan(heights)]), result.levels[:2])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020", periods=60, tz="Europe/Paris"),
        pd.period_range("2020", periods=60, freq="M"),
        pd.timedelta_range("1s", periods=60),
        pd.Index([rf"$\nonsense{{{i}$" for i in range(60)], name=r"$\nonsense$"),
        pd.MultiIndex.from_product([range(5), range(12)]),
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_labels_are_drawn_as_text(ax, index, step):
    y = pd.Series(step, index, name=r"$\nonsense$")
    plot.series(y, halves(60), ax)
    assert ax.get_ylabel() == y.name
    assert plot.cusum_matrix(y, halves(60), ax) is ax


def test_several_columns_each_get_a_fit(ax):
    plot.series(np.zeros((10, 2)), halves(10, [[0.0, 1.0], [2.0, 3.0]]), ax)
    assert [np.nanmax(line.get_ydata()) for line in ax.lines] == [0, 0, 2, 3]


def test_a_long_series_is_thinned_but_keeps_its_spike(ax):
    y = np.zeros(300_001)
    y[[123_457, 5]] = 9, np.nan
    plot.series(y, halves(len(y)), ax)
    points = drawn(ax, "data").get_xydata()
    assert len(points) < 30_000
    assert [123_457, 9] in points.tolist()


def test_the_matrix_is_in_units_of_sigma(ax, step):
    heights = plot.cusum_matrix(step, ax=ax, sigma=2).collections[0].get_array()
    np.testing.assert_allclose(heights[0], cusum.matrix(step, [1])[:, 0] / 2)


def test_a_result_for_other_data_is_refused(ax, step):
    with pytest.raises(ValueError, match="y has 60 samples but result is for 10"):
        plot.series(step, halves(10), ax)
