import jax
import pytest

from tensir_jax.cli import runtime
from tensir_jax.inference.mcmc import driver


@pytest.mark.slow
def test_the_sampler_that_is_compiled_ahead_is_the_one_that_every_month_runs(cli, monkeypatch):
    advance, programs, counts = driver.advance, set(), []

    def watched(density, block, chains, program):
        leaves, structure = jax.tree.flatten((density, block, chains))
        programs.add((structure, *map(jax.typeof, leaves), program))
        counts.append(int(block.count))
        return advance(density, block, chains, program)

    monkeypatch.setattr(driver, "advance", watched)
    monkeypatch.setattr(runtime, "cores", lambda: 2)
    result = cli("fit x.csv --model model.toml --columns X=x --by month --draws 20 --json").json
    assert len(result["windows"]) == 2
    assert counts.count(0) == 1
    assert len(programs) == 1
