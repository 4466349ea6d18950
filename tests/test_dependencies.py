import ast
import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tensir_jax as tj
from tensir_jax.cli.main import main

ROOT = Path(__file__).parents[1]
DISTRIBUTIONS = {"libsbml": "python_libsbml", "mpl_toolkits": "matplotlib"}
"""For the modules that are not named after theirs."""


def test_every_import_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    needed = [*project["dependencies"], *extras["sbml"], *extras["anndata"]]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in needed}
    imported = set()
    for path in (ROOT / "tensir_jax").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    others = imported - sys.stdlib_module_names - {"tensir_jax"}
    assert "jax" in others
    assert {DISTRIBUTIONS.get(name, name) for name in others} <= declared


@pytest.mark.slow
def test_a_spreadsheet_is_fitted_sampled_drawn_saved_and_loaded(tmp_path, monkeypatch):
    """It calls on nearly every dependency. `.ci/run` repeats it with their lowest versions."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tensir_jax.cli.runtime.configure", lambda _: None)
    pd.DataFrame({"time": tj.datasets.eyam().times, **tj.datasets.eyam().columns}).to_excel(
        "eyam.xlsx", index=False
    )
    assert main(["fit", "eyam.xlsx", "--population", "261", "--out", "fit"]) == 0
    (found,) = json.loads(Path("fit/result.json").read_text())["windows"]
    assert found["loglik"] == pytest.approx(-40.51799, abs=1e-4)
    draws = tj.load_draws("fit/draws.nc")
    assert float(draws.posterior["alpha"].mean()) == pytest.approx(3.2, abs=0.05)
    tj.save_draws(draws, "again.nc")
    again = tj.load_draws("again.nc")
    np.testing.assert_array_equal(again.log_likelihood["counts"], draws.log_likelihood["counts"])
