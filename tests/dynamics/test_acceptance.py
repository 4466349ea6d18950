import csv

import numpy as np
import pytest

import tensir_jax as tj

QUICK = (3, 5, 19, 23)
OTHERS = (1, 2, 6, 7, 8, 10, 11, 12, 13, 15, 16, 18, 20, 21, 24, 25, 27, 30, 34, 36, 37, 39)
WITH_EVENTS = (28, 32, 33)


def assert_close(found, expected, tolerance):
    error = np.abs(np.asarray(found) - expected) / np.maximum(1, np.abs(expected))
    assert error.max() <= tolerance


def checked_law(model, entry):
    params = {name: entry[name] for name in model.parameters}
    law = tj.transient(model, params, start=entry["start"], times=[at["t"] for at in entry["at"]])
    assert_close(law.mass, [at["mass"] for at in entry["at"]], 1e-7)
    for name in model.species:
        found = {"mean": law.mean(name), "sd": law.sd(name), "p_zero": law.marginal(name)[:, 0]}
        for what, values in found.items():
            assert_close(values, [at[name][what] for at in entry["at"]], 1e-7)
    return law


def test_the_papers_sir_law(reference):
    checked_law(tj.models.sir(500), reference("networks")["sir_transient"])


@pytest.mark.slow
def test_the_papers_predator_prey_law_at_a_twentieth_of_the_work(reference):
    entry = reference("networks")["predator_prey_transient"]
    law = checked_law(tj.models.predator_prey(1200, 1200), entry)
    assert law._plan.work < 1201**2 * 27_000 / 20 and len(law._plan.lengths) <= 3


def test_the_lists_cover_the_sbml_suite(shared):
    files = (shared / "data" / "sbml-stochastic").glob("*-results.csv")
    assert sorted(int(file.name[:5]) for file in files) == sorted(QUICK + OTHERS + WITH_EVENTS)


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in OTHERS)]
)
def test_the_sbml_suite(shared, case):
    pytest.importorskip("libsbml")
    folder = shared / "data" / "sbml-stochastic"
    with (folder / f"{case:05}-results.csv").open() as file:
        rows = list(csv.DictReader(file))
    columns = {head: np.array([float(row[head]) for row in rows]) for head in rows[0]}
    times = columns.pop("time")
    for path in sorted(folder.glob(f"{case:05}-sbml-*.xml")):
        law = tj.transient(tj.load_model(path), times=times)
        for head, expected in columns.items():
            name, what = head.split("-")
            assert_close(getattr(law, what)(name), expected, 1e-5)
