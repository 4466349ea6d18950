from pathlib import Path

import numpy as np
import pytest

import tensir_jax as tj

MODEL = "--model model.toml --param rate=4 --start X=0"


@pytest.mark.slow
def test_a_simulation_can_be_fitted(cli):
    words = f"simulate {MODEL} --times 0:2 --paths 2 --firings"
    assert cli(words, "--out paths.csv").status == 0
    assert cli(words).out == Path("paths.csv").read_text() != cli(words, "--seed 1").out
    cli(words, "--out paths.csv").refused("--overwrite")
    path = tj.read_series("paths.csv", where={"path": 2})
    np.testing.assert_array_equal(path["X"], path["arrival"].cumsum())
    found = cli("fit paths.csv --model model.toml --where path=2 --draws 0 --json").json
    assert found["windows"][0]["mle"]["rate"] == pytest.approx(path["X"][-1] / 2)


def test_a_simulated_epidemic_carries_its_population(cli):
    cli(
        "simulate --population 50 --param alpha=1,beta=2 --start S=45,I=5 --times 0:1:0.125 --out e"
    )
    data = tj.read_series("e")
    assert (data.population, data.names, data.times[1]) == (50, ("S", "I"), 0.125)


def test_solve_gives_the_poisson_law(cli):
    found = cli(f"solve {MODEL} --times 1,4 --json --plot law.svg").json
    assert (found["mean"]["X"], found["sd"]["X"]) == (pytest.approx([4, 16]), pytest.approx([2, 4]))
    assert max(found["lost"]) < 1e-10
    assert "<svg" in Path("law.svg").read_text()
    assert cli(f"solve {MODEL} --times 1,4").out.splitlines()[2].split()[:3] == ["4", "16", "4"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("simulate --times 1", "--population"),
        ("simulate --population 9 --times 1", "--param alpha=NUMBER,beta=NUMBER"),
        (f"simulate {MODEL} --start Y=1 --times 1", "Unknown species 'Y'"),
        (f"simulate {MODEL} --times 2,1", "must increase"),
        (f"simulate {MODEL} --times 0:1e9", "limit"),
        (f"solve {MODEL} --times 1 --plot law.doc", ".png"),
        (f"solve {MODEL} --times 1 --start-time 2", "start"),
    ],
)
def test_refusals(cli, words, cause):
    cli(words).refused(cause)
