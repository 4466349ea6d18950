from pathlib import Path

import numpy as np
import pytest

import tensir_jax as tj

PATTERNS = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [1, 1, 1]]
TABLE = np.repeat(PATTERNS, [120, 45, 6, 40, 70, 8, 11], axis=0)
FIT = "fit t.csv --model mutual-hazard --observation"


@pytest.mark.slow
def test_observation_rates_with_a_cross_validated_penalty(cli):
    np.savetxt("t.csv", TABLE, "%d", ",", header="A,B,C", comments="")
    shown = cli(FIT, "--l1 cv --out o").out
    assert "(observation)" in shown and "Cross-validation chose --l1" in shown
    assert Path("o/matrix.png").is_file()
    again = cli(FIT, "--l1 cv --out o --json")
    assert "finished earlier" in again.err
    stored = again.json["windows"][0]
    model = tj.models.mutual_hazard(3, observation=True)
    best = tj.fit(tj.likelihood(model, TABLE), l1="cv", stderr=False)
    assert stored["l1"] == best.l1
    assert stored["mle"]["omega"] == pytest.approx(best.params["omega"], abs=1e-6)
    assert cli("fit t.csv --model mutual-hazard --l1 cv --out o").status == 2


def test_refusals(cli):
    cli(FIT).refused("--l1 cv")
    cli("fit eyam --observation").refused("--observe")
    cli("fit eyam --l1 cv").refused("mutual-hazard")
