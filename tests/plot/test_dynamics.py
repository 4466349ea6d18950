import io

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import tensir_jax as tj
from tensir_jax.plot.dynamics import illustration, moments, paths, regions, smallest_region

HOSTILE = r"$\nonsense{$"


@pytest.fixture(scope="module")
def law():
    params, start = {"alpha": 1.0, "beta": 2.5}, {"S": 10, "I": 2}
    return tj.transient(tj.models.sir(12), params, start=start, times=[3.0, 0.0, 0.7, 3.0])


def rendered(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return figure.axes[0]


def test_the_smallest_region_takes_the_likeliest_cells():
    p = np.array([[0.4, 0.05, 0.25], [0.1, 0.0, 0.2]])
    assert smallest_region(p, 0.6).tolist() == [[True, False, True], [False, False, False]]
    assert smallest_region(p, 0.9).sum() == 4


def test_the_drawn_regions_hold_their_shares(law):
    figure = Figure()
    assert regions(law, "S", "I", ax=figure.subplots()) is figure
    values, p = jax.device_get(law.joint(2))
    points = np.stack([values["S"].ravel(), values["I"].ravel()], axis=1)
    for level, drawn in zip((0.9, 0.6, 0.3), rendered(figure).collections[3:6], strict=True):
        held = p.ravel()[np.any([path.contains_points(points) for path in drawn.get_paths()], 0)]
        assert held.sum() - held.min() < level <= held.sum()


def test_regions_in_space_have_a_slice_for_each_time(law):
    ax = rendered(regions(law, "I", "S", levels=[0.5]))
    assert ax.name == "3d" and len(ax.collections) == 4 and ax.get_zlabel() == "S"


def test_moments_are_drawn_in_the_order_of_time(law):
    ax = rendered(moments(law))
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), [0, 0.7, 3, 3])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), np.asarray(law.mean("I"))[[1, 2, 0, 3]])
    top = ax.collections[1].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.max(law.mean("I") + law.sd("I")))


def test_paths_keep_names_as_text():
    drawn = tj.Series([0, 1], {HOSTILE: [[1, 2], [3, np.nan]], "_b": [[0, 1], [1, 0]]})
    ode = tj.Series([0, 1], {HOSTILE: [2, 2.5], "_b": [0, 0]})
    ax = rendered(paths(drawn, ode))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [HOSTILE, "_b", "ODE"]
    ax = rendered(paths(drawn, ode, x=HOSTILE, y="_b"))
    assert ax.get_ylabel() == HOSTILE and len(ax.lines) == 3
    np.testing.assert_array_equal(ax.lines[2].get_data_3d(), [[0, 1], [2, 2.5], [0, 0]])


def test_bad_input_is_named(law):
    for call, message in (
        (lambda: regions(law, "S", "R"), "'R'"),
        (lambda: regions(law, "S", "I", levels=[90]), "levels"),
        (lambda: moments(3), "tj.transient"),
        (lambda: paths(law), "tj.simulate"),
        (lambda: illustration("sis"), "predator-prey"),
    ):
        with pytest.raises(tj.TensirError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sir", "predator-prey"])
def test_the_papers_illustrations(name):
    with jax.enable_x64(False):
        figure = illustration(name)
    assert len(rendered(figure).lines) >= 11 and len(figure.axes[1].collections) == 33


def test_a_panel_for_each_group():
    groups = [f"g{i}" for i in range(14)]
    columns = {f"{name}_{g}": [i, 2 * i] for name in "SI" for i, g in enumerate(groups)}
    data = tj.Series([0, 1], columns | {"I": [0, 0]})
    panels = tj.plot.paths(data, groups=groups).axes
    assert [ax.get_title() for ax in panels] == groups
    assert [line.get_ydata()[1] for line in panels[5].lines if len(line.get_ydata())] == [10, 10]
    panels = tj.plot.series(data, names="I", groups=groups[:3]).axes
    assert [ax.get_ylabel() for ax in panels] == ["I_g0", "I_g1", "I_g2"]
    with pytest.raises(tj.ModelError, match="list of the groups"):
        tj.plot.series(data, groups="g0")
