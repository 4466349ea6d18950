import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import factors, product
from tensir_jax.networks.network import kinetics

VALUES = {"x": 2.0, "y": 3.0, "lambda": 0.5, "β": 4.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x ** 2", -4),
        ("x ^ y ^ x", 512),
        ("x ** -1", 0.5),
        ("y - x - x", -1),
        ("y / x / x * y", 2.25),
        ("lambda * β + .5e1", 7),
        ("min(x, y, 1) + max(x, y) + sqrt(β)", 6),
        ("where(x >= y, 1, 2) * (x != y)", 2),
        ("sigmoid(log(y))", 0.75),
        ("floor(49 * x / 49)", 2),
    ],
)
def test_values(text, value):
    tree = parse(text)
    for form in (tree, product(tuple(factors(tree)))):
        assert evaluate(form, VALUES, np) == pytest.approx(value)


def test_a_hill_term_has_finite_derivatives_at_a_count_of_zero():
    tree = parse("(X / K) ** n")
    slopes = jax.grad(lambda p: evaluate(tree, {"X": 0.0, **p}))({"K": 2.0, "n": 0.5})
    assert slopes == {"K": 0, "n": 0}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "has no meaning|not a function"),
        ("x.real", "has no meaning"),
        ("(" * 10_000 + "x" + ")" * 10_000, "limit is 10,000"),
        ("(" * 4000 + "x" + ")" * 4000, "nested"),
        ("-" * 9000 + "x", "nested"),
        ("x**" * 3000 + "x", "nested"),
        ("9**9**9", "overflow"),
        ("x / (1 - 1)", "division by zero"),
        ("2 x", "operator missing"),
        ("exp(x, y)", "takes 1"),
        ("(x", "closing bracket"),
        ("", "missing"),
    ],
    ids=lambda text: text[:12],
)
def test_hostile_and_broken_text_is_refused(text, words):
    with pytest.raises(tj.TensirError, match=words) as caught:
        tj.Reaction({"X": 1}, text)
    assert len(str(caught.value)) < 400


PIECES = [*"xy()+-*/^,< .019e", "**", "==", "exp(", "min(", "where(", "1e308", "²", "\0", "٣"]


@pytest.mark.filterwarnings("ignore:The name t in a rate")
@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20))
def test_only_our_errors_come_out(text):
    try:
        model = tj.Network({"x": None}, [tj.Reaction({"x": 1}, text)])
    except tj.TensirError:
        return
    with np.errstate(all="ignore"):
        (rate,) = kinetics(model).propensities(
            {"x": np.float64(2)}, dict.fromkeys(model.parameters, 3.0), np
        )
    assert rate.shape == ()


@given(
    st.recursive(
        st.sampled_from(["x", "y", "1.5"]),
        lambda inner: st.builds(
            str.format,
            st.sampled_from(["{}+{}", "{}-{}", "{}*{}", "({})*-{}", "{}/y*{}"]),
            inner,
            inner,
        ),
    )
)
def test_precedence_is_that_of_python(text):
    assert math.isclose(evaluate(parse(text), VALUES, np), eval(text, dict(VALUES)), abs_tol=1e-9)
