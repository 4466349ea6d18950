import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import tensir_jax as tj
from tensir_jax.plot.heat_map import matrix

NAMES = ["TP53 (M)", r"$\nosuchsymbol$", "-9p"]
THETA = np.array([[-1.0, 0.5, 0.0], [0.0, -2.0, 0.0], [-1.25, 0.0, -3.0]])


def test_tumours_have_base_rates_apart_and_names_as_text():
    figure = matrix(tj.models.mutual_hazard(NAMES), {"theta": THETA})
    figure.savefig(io.BytesIO(), format="png")
    ax = figure.axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == NAMES
    assert ax.images[0].get_clim() == (-1.25, 1.25)
    assert {text.get_position(): text.get_text() for text in ax.texts} == {
        (-1.3, 0): "-1.00",
        (-1.3, 1): "-2.00",
        (-1.3, 2): "-3.00",
        (1, 0): "0.50",
        (0, 2): "-1.25",
    }


def test_neurons_on_given_axes():
    figure = Figure()
    ax = figure.subfigures(1, 2)[0].add_subplot()
    fit = tj.Fit({"bias": np.zeros(3), "coupling": THETA}, 0.0, {}, True, np.eye(12))
    assert matrix(tj.models.glauber(3), fit, ax=ax) is figure
    assert ax.images[0].get_array().tolist() == THETA.tolist()


def test_refusals():
    with pytest.raises(tj.ModelError, match="have a matrix"):
        matrix(tj.models.sir(5), {})
    with pytest.raises(tj.ModelError, match="NaN or infinite"):
        matrix(tj.models.mutual_hazard(3), {"theta": THETA * np.nan})


def test_observation_rates_are_a_last_row():
    model = tj.models.mutual_hazard(NAMES, observation=True)
    ax = matrix(model, {"theta": THETA, "omega": np.array([0.0, 2.0, -1.0])}).axes[0]
    assert ax.get_yticklabels()[-1].get_text() == "observation"
    assert ax.images[0].get_array()[-1].tolist() == [0.0, 2.0, -1.0]
