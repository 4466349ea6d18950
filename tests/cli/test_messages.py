import ast
import pickle
import re
import warnings
from pathlib import Path

import pytest

import tensir_jax as tj
from tensir_jax.cli.inputs import read_inputs
from tensir_jax.cli.parser import build_parser
from tensir_jax.util.messages import located, mention, options_of, with_flags


def test_messages_name_flags():
    text = "Give " + mention("observe=") + " and " + mention("start=") + ". Use "
    text += mention('method="auto"') + ", or raise " + mention("max_steps")
    text += ". observe= (--observe)"
    assert text == (
        'Give observe= and start=. Use method="auto", or raise max_steps. observe= (--observe)'
    )
    assert with_flags(text) == (
        "Give --observe and --start. Use --method auto, or raise --max-steps. observe= (--observe)"
    )
    assert options_of(text) == {"observe": None, "start": None, "method": "auto", "max_steps": None}


def test_errors_and_warnings_carry_their_options():
    with pytest.raises(tj.LimitError, match=r"^May: .*raise max_steps\.$") as info, located("May"):
        tj.likelihood(tj.models.sir(261), tj.datasets.eyam(), max_steps=2)
    error = pickle.loads(pickle.dumps(info.value))
    assert options_of(error) == {"max_steps": None}
    assert re.fullmatch(r"May: .*raise --max-steps\.", with_flags(error))
    with pytest.warns(tj.TensirWarning) as caught:
        warnings.warn(tj.Status.MEMORY_LIMIT.message, tj.TensirWarning, stacklevel=1)
    assert with_flags(caught[0].message).endswith("raise --max-memory.")


def test_a_users_text_is_not_reworded(cli):
    cli("fit", Path("raise max_steps.csv")).refused("raise max_steps.csv")


def test_no_message_names_an_option_in_plain_text():
    """On the command line, such a message would advise what cannot be typed there."""
    python_only = re.compile(
        r"[Rr]aise (max_(steps|memory|states|events|work)|target_accept)"
        r"| (observe|start|start_time|method)=([ ,.\"]|$)| l1=\d|use tj\.sample with"
    )
    found = []
    for path in Path(tj.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        exempt = {node.value for node in nodes if isinstance(node, ast.Expr)}  # docstrings
        for call in (node for node in nodes if isinstance(node, ast.Call)):
            exempt.update(call.args if ast.unparse(call.func) == "Message" else ())
        texts = [n.value for n in nodes if isinstance(n, ast.Constant) and n not in exempt]
        found += [(path.name, text) for text in texts if python_only.search(str(text))]
    assert found == []


SMOOTHED = Path(__file__).parents[1] / "series" / "agencies" / "smoothed-advice.csv"


def test_smoothed_cases_are_named_with_and_without_measurements(cli):
    for words in ("", "--measurements"):
        cli("fit", SMOOTHED, "--quiet --population 10000", words).refused("look smoothed")


@pytest.mark.slow
def test_the_advice_for_smoothed_cases_gives_a_likelihood():
    advice = ["--measurements", "--observe", "cases=Normal(rho*infection,sd)"]
    args = build_parser().parse_args(["fit", str(SMOOTHED), "--population", "40", *advice])
    model, (data,), options, _ = read_inputs(args)
    params = {"alpha": 0.1, "beta": 1.0, "rho": 0.9, "sd": 2.0, "i0": 4.0}
    assert -20 < tj.likelihood(model, data, **options)(params) < 0


def test_cases_under_an_unknown_name(cli):
    Path("a.csv").write_text("day,tapaukset\n1,4\n2,9\n3,6\n")
    cli("fit a.csv --quiet --population 900").refused("--columns cases=tapaukset")
    words = ["fit", "a.csv", "--population", "900", "--columns", "cases=tapaukset"]
    assert read_inputs(build_parser().parse_args(words)).periods[0]["cases"].tolist() == [4, 9, 6]
