import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxcp import plot
from jaxcp.sphar import SpharFit


def result_with(mean_surface):
    count = len(mean_surface) - 1
    fields = dict.fromkeys(["coefficients", "innovation_spectrum", "intercept", "evidence"])
    fields |= dict.fromkeys(["fitted", "penalty", "objective"])
    changes = 5 * np.arange(1, count + 1)
    return SpharFit(
        changes, np.int32(count), np.int32(0), 5 * count + 5, mean_surface=mean_surface, **fields
    )


def test_maps_have_north_up_east_right_one_scale_and_the_years():
    result = result_with(np.array([[0, 0, 2.0, 0], [0, 1.0, 0, 0]]))
    figure = plot.mean_surfaces(result.with_index(pd.Index(range(1990, 2000))), Figure(), units="K")
    titles = [ax.get_title() for ax in figure.axes[:4]]
    assert titles == ["1990 to 1994", "positive on 50%", "1995 to 1999", "positive on 50%"]
    northern, eastern = (ax.collections[0] for ax in figure.axes[0:4:2])
    assert (northern.get_array()[45:] > 0).all()
    assert (eastern.get_array()[:, 90:] > 0).all()
    limit = 2 * np.sqrt(3 / (4 * np.pi))
    assert northern.get_clim() == eastern.get_clim() == pytest.approx((-limit, limit), rel=1e-3)


def test_many_segments_are_cut_to_eight_and_it_says_so():
    figure = plot.mean_surfaces(result_with(np.zeros((10, 1))), Figure())
    assert figure.get_supxlabel() == "the 8 longest of 10 segments"
