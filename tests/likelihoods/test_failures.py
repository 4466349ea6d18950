"""Each way in which a likelihood can fail, and what the user then gets."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.likelihoods.exact_counts.feasibility import require_possible
from tensir_jax.likelihoods.transitions import transitions
from tensir_jax.networks.state_space import StateSpace

SIR = tj.models.sir(20)
DATA = tj.Series([0, 1, 2], {"S": [18, 15, 14], "I": [2, 4, 3]})


@pytest.mark.parametrize(
    ("S", "I", "words"),
    [
        ([18, 15, 16], [2, 4, 3], r"row 3 \(.*2.*S rises, and no reaction raises it"),
        ([18, 15, 14], [2, 4, 6], "row 3.*recovery would have to fire -1 times"),
        ([18, 18, 17], [2, 0, 1], "row 3.*its rate is zero"),
        ([18, 15, 14], [2, 6, 3], "row 2.*S \\+ I = 21 is above the population"),
        ([18, 15.5, 14], [2, 4, 3], "row 2.*not a whole number"),
        ([18, 15, 14], [2, -1, 3], "row 2.*negative"),
        ([21, 15, 14], [0, 4, 3], "row 1.*above its limit"),
    ],
)
def test_data_that_no_rates_explain_name_the_row(S, I, words):
    with pytest.raises(tj.DataError, match=words):
        tj.likelihood(SIR, tj.Series([0, 1, 2], {"S": S, "I": I}))


PAIRS = tj.Network({"X": None}, [tj.Reaction({"X": 2}, "a"), tj.Reaction({"X": -4}, "b")])


@pytest.mark.parametrize(
    ("model", "columns", "words"),
    [
        (tj.models.birth_death(), {"X": [0, 1]}, "its rate is zero"),
        (tj.models.predator_prey(50), {"X": [5, 4], "Y": [0, 1]}, "its rate is zero"),
        (tj.models.sis(9), {"S": [5, 4], "I": [1, 1]}, "conserves"),
        (PAIRS, {"X": [0, 3]}, "no numbers of firings"),
        (SIR, {"S": [5, 4]}, "no column for the species I"),
    ],
)
def test_other_networks_refuse_impossible_data(model, columns, words):
    with pytest.raises(tj.DataError, match=words):
        tj.likelihood(model, tj.Series([0, 1], columns))


def test_one_row_is_not_enough():
    with pytest.raises(tj.DataError, match="only one row"):
        tj.likelihood(SIR, tj.Series([0], {"S": [18], "I": [2]}))


def test_no_recoveries_leave_alpha_unidentified():
    loglik = tj.likelihood(SIR, tj.Series([0, 1], {"S": [18, 15], "I": [2, 5]}))
    (finding,) = loglik.findings()
    assert finding.names == ("alpha",)
    assert "alpha is not identified" in finding.text


@pytest.fixture(scope="module", params=["lattice", "uniformization"])
def solve(request):
    loglik = tj.likelihood(SIR, DATA, method=request.param)

    def total(params):
        solution = loglik.solve(params)
        return solution.pointwise.sum(), solution

    compiled = jax.jit(jax.grad(total, has_aux=True))
    return lambda alpha, beta: compiled({"alpha": np.float64(alpha), "beta": np.float64(beta)})


@pytest.mark.parametrize("rates", [(0, 1), (1, 0), (0, 0)])
def test_impossible_at_these_rates_is_minus_infinity_with_a_finite_gradient(solve, rates):
    slopes, solution = solve(*rates)
    assert list(solution.pointwise) == [-np.inf] * 2
    assert not solution.status.any()
    assert np.isfinite(list(slopes.values())).all()


@pytest.mark.parametrize(
    ("beta", "status"),
    [
        (-1, tj.Status.INVALID_RATE),
        (np.inf, tj.Status.INVALID_RATE),
        (np.nan, tj.Status.INVALID_RATE),
        (np.exp(50), tj.Status.STEP_LIMIT),
    ],
)
def test_bad_rates_inside_jit_are_nan_with_a_status(solve, beta, status):
    slopes, solution = solve(1, beta)
    assert list(solution.status) == [status] * 2
    assert np.isnan([*solution.pointwise, *slopes.values()]).all()
    assert np.all(solution.steps < 10)


def test_a_reaction_that_is_off_makes_a_window_minus_infinity():
    loglik = tj.likelihood(tj.models.birth_death(), tj.Series([0, 1], {"X": [5, 4]}))
    solution, slopes = loglik.evaluate({"beta": 3.0, "delta": 0.0}, gradient=True)
    assert solution.pointwise[0] == -np.inf
    assert np.isfinite(list(slopes.values())).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "lattice"}, r"row 2.*needs about .*TB"),
        ({"method": "uniformization"}, r"row 2.*needs about .*TB"),
        ({"max_steps": 1000}, "600,000 steps"),
    ],
)
def test_a_job_past_a_limit_is_refused_with_the_estimate(options, words):
    data = tj.Series([0, 1], {"S": [9e6, 8.7e6], "I": [1e6, 1e6]})
    with pytest.raises(tj.LimitError, match=words):
        tj.likelihood(tj.models.sir(10**7), data, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "fast"}, "Unknown method"),
        ({"rtol": 0}, "rtol"),
        ({"schedule": "gpu"}, "schedule must be"),
        ({"breaks": {"gamma": [1]}}, "Unknown parameter"),
        ({"breaks": [0.5]}, "between row 2"),
        ({"breaks": [2]}, "no data in it"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(tj.TensirError, match=words):
        tj.likelihood(SIR, DATA, **options)


def test_the_lattice_needs_independent_changes():
    with pytest.raises(tj.ModelError, match="linearly independent"):
        tj.likelihood(tj.models.birth_death(), tj.Series([0, 1], {"X": [5, 4]}), method="lattice")


def test_32_bit_mode_raises_with_the_line_to_add():
    with jax.enable_x64(False):
        loglik = tj.likelihood(SIR, DATA)
        for call in (
            lambda: loglik({"alpha": 1, "beta": 2}),
            lambda: tj.uniformization([[0]], [1], 1),
        ):
            with pytest.raises(tj.PrecisionError, match='update\\("jax_enable_x64", True\\)'):
                call()


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    program = """
import sys, jax
before = dict(jax.config.values)
import tensir_jax as tj
for name in tj.__all__:
    getattr(tj, name)
tj.models.sir(9)
assert not {"arviz", "blackjax", "pandas", "matplotlib", "diffrax", "optax"} & set(sys.modules)
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # This fails once a back end has started.
assert jax.device_count() == 3
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_library_that_is_first_needed_inside_a_trace_keeps_no_tracer():
    program = """
import jax
from tensir_jax.util.tracing import import_untraced
with jax.checking_leaks():
    jax.jit(lambda x: (import_untraced("blackjax"), import_untraced("diffrax"), x))(1.0)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("gate", ["(dose == 2)", "(dose > 1e30)", "(dose < 0)"])
def test_a_reaction_behind_a_gate_is_not_taken_to_be_off(gate):
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, f"k * {gate}")])
    pairs = transitions(model, [tj.Series([0, 1], {"X": [0, 3]})])
    require_possible(StateSpace(model), pairs, ["dose"])
    shut = tj.Network({"X": None}, [tj.Reaction({"X": 1}, f"k * {gate} * (X != 2)")])
    with pytest.raises(tj.DataError, match="its rate is zero"):
        require_possible(StateSpace(shut), pairs, ["dose"])
