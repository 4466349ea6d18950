import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import tensir_jax as tj
from tensir_jax.inference.storage import Draws

ODD = r"_$\frac{a$"


def draws_of(**centres):
    rng = np.random.default_rng(0)
    posterior = {
        name: np.multiply(centre, np.exp(rng.normal(0, 0.02, (2, 1000, *np.shape(centre)))))
        for name, centre in centres.items()
    }
    return Draws(posterior, {}, np.zeros(0), {}, {})


def texts(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=20)
    return {text.get_text() for text in figure.findobj(Text)}


def in_view(ax, x, y):
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    return left < x < right and bottom < y < top


def test_a_pair_shows_its_regions_the_threshold_and_a_far_cross():
    figure = tj.plot.posterior(draws_of(alpha=0.03, beta=0.12), cross={"alpha": 0.01, "beta": 0.3})
    (ax,) = figure.axes
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert "R₀ = 1" in texts(figure)
    assert all(in_view(ax, *point) for point in [(0.01, 0.3), (0.03, 0.12), (0.06, 0.06)])
    # The smallest region with a share p of a round normal law has the radius √(−2 log(1 − p)).
    for path, share in zip(ax.collections[0].get_paths(), (0.95, 0.8, 0.5), strict=True):
        outline = np.log(path.to_polygons()[0] / [[0.03, 0.12]]) / 0.02
        radius = np.sqrt(-2 * np.log(1 - share))
        assert np.hypot(*outline.T).mean() == pytest.approx(radius, rel=0.06)


@pytest.mark.parametrize(("size", "panels"), [(1, 1), (2, 1), (3, 6), (9, 1)])
def test_any_number_of_parameters_with_any_name(size, panels):
    figure = tj.plot.posterior(draws_of(**{ODD: [1.0, -2.0, *range(3, 10)][:size]}))
    assert len(figure.axes) == panels
    assert f"{ODD}[0]" in texts(figure)


def test_chosen_entries_on_given_axes_and_draws_that_never_moved():
    ax = Figure().add_subplot()
    draws = draws_of(a=[1.0, 2.0], b=0.0)
    assert tj.plot.posterior(draws, names=["a[1]", "b"], ax=ax) is ax.figure
    assert {"a[1]", "b"} <= texts(ax.figure)
    with pytest.raises(tj.ModelError, match="Unknown parameter 'c'"):
        tj.plot.posterior(draws, names="c")


def test_the_panel_has_common_axes_and_magnifies_narrow_posteriors():
    draws = {ODD: draws_of(alpha=0.03, beta=0.12), "May": draws_of(alpha=0.07, beta=0.035)}
    figure = tj.plot.posteriors(draws, crosses={ODD: {"alpha": 0.06, "beta": 0.3}})
    assert {ODD, "R₀ = 4.00", "R₀ = 0.50"} <= texts(figure)
    for ax, centre in zip(figure.axes, [(0.03, 0.12), (0.07, 0.035)], strict=True):
        (inset,) = ax.child_axes
        assert in_view(ax, 0.06, 0.3)
        assert in_view(inset, *centre)
        assert not in_view(inset, 1.2 * centre[0], centre[1])


def test_data_against_a_prediction_and_a_forecast():
    data = tj.Series(["2020-05-01", "2020-05-02"], {ODD: [3, np.nan]})
    paths = np.arange(101.0)[:, None] + np.zeros((1, 2))
    past = tj.Prediction(data.times, data.dates, {ODD: paths}, {"I": paths}, data)
    later = data.dates + np.timedelta64(2, "D")
    ahead = tj.Prediction(data.times + 2, later, {ODD: 2 * paths}, {"I": paths}, data)
    figure = tj.plot.prediction(past, ahead)
    assert {ODD, "data", "forecast: median, 50% and 90%"} <= texts(figure)
    bands = [set(band.get_paths()[0].vertices[:, 1]) for band in figure.axes[0].collections]
    assert bands == [{5, 95}, {25, 75}, {10, 190}, {50, 150}]
    assert len(tj.plot.prediction(ahead, names=["I", ODD]).axes) == 2
    assert ODD in texts(tj.plot.series(data))


def test_the_timeline_counts_the_recovered():
    data = tj.datasets.eyam()
    infected, recovered = tj.plot.timeline(data).axes[0].lines
    np.testing.assert_array_equal(infected.get_ydata() + recovered.get_ydata(), 261 - data["S"])
    with pytest.raises(tj.ModelError, match="One ax shows one name"):
        tj.plot.series(data, ax=Figure().add_subplot())


@pytest.mark.parametrize("name", ["posterior", "posteriors", "prediction", "series", "timeline"])
def test_the_wrong_object_is_refused(name):
    with pytest.raises(tj.TensirError):
        getattr(tj.plot, name)([1, 2])
