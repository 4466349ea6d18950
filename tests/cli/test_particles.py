"""How `fit` plans and reports a job for particles. Nothing here is compiled."""

from pathlib import Path

import pytest

import tensir_jax as tj
from tensir_jax.cli import models
from tensir_jax.cli.parser import build_parser
from tensir_jax.cli.report import report
from tensir_jax.inference.correction.standby import particles_of

WANDERING = tj.Network(
    {"X": None},
    [tj.Reaction({"X": 1}, "rate * exp(w)", name="arrival")],
    noise={"w": tj.noise.Brownian("sd")},
)
CASES = "c.csv --population 1000000 --fix alpha=0.2"


@pytest.fixture
def job(planned):
    Path("c.csv").write_text("time,new_cases\n1,300\n2,340\n3,330\n4,390\n5,380\n6,450\n")
    tj.save_model(WANDERING, "w.toml")
    return lambda words: planned(words).logliks[0]


@pytest.mark.parametrize(
    "words",
    [
        CASES + " --method particles",
        "x.csv --model w.toml --observe x=Poisson(X) --start X=0",
    ],
)
def test_particles_keep_their_own_tolerance_and_take_the_seed(job, words):
    usual, own = job(words), job(words + " --atol 0.2 --seed 7")
    assert usual.traits.is_random and not usual.traits.is_sharded
    assert (usual.atol, usual.options.seed) == (0.5, 0)
    assert (own.atol, own.options.seed) == (0.2, 7)


def test_so_do_those_behind_a_grid(job):
    grid = job(CASES)
    assert (grid.traits.noise, particles_of(grid).atol) == (0.05, 0.5)


def test_the_report_has_the_correction():
    period = {"first": 1.0, "last": 2.0, "rows": 2, "loglik": -3.0, "mle": {}, "converged": True}
    period |= {"routes": {"particles": 2}, "error_bound": 0.3, "certified": False, "atol": 0.5}
    period["correction"] = {"size": -1.5, "shift": 0.25, "error": 0.04, "points": 16}
    assert "at 16 points corrected the Gaussian approximation by -1.5" in report(WANDERING, period)


def test_a_start_may_name_sums_of_stages_and_groups(cli):
    staged = tj.models.seir(100).with_stages({"E": 2})
    tj.save_model(tj.stratify(staged, {"a": {"N": 100}, "b": {"N": 100}}), "g.toml")
    words = "simulate --model g.toml --param alpha=1,beta=2,sigma=1 --times 0,1 --start "
    start = "S_a=95,S_b=100,E_a=5,E_b=0,I=0"
    course = models.course(build_parser().parse_args((words + start).split()))[2]
    assert course["start"]["E_a"] == 5
    cli(words + "S_a=95,S_b=100,I=0").refused("A value is missing")
    cli(words + "S_a=95,S_b=100,E=5,I=0").refused("which groups")
