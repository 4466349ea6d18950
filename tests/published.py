"""The models of `published.json`, built as a user would build them."""

import json
from pathlib import Path

import numpy as np

import tensir_jax as tj

CASES = {
    case["name"]: case
    for case in json.loads((Path(__file__).parent / "data/reference/published.json").read_text())
}


def _law(given):
    return getattr(tj.observe, given[0])(*given[1:]) if isinstance(given, list) else given


def arguments(name, shared):
    """(model, series, keywords) for `tj.likelihood`."""
    case = CASES[name]
    columns = case.get("columns")
    if columns is None:
        table = np.genfromtxt(shared / "data/published" / case["file"], delimiter=",", names=True)
        columns = {column: table[column] for column in table.dtype.names}
    noise = {w: getattr(tj.noise, law[0])(*law[1:]) for w, law in case.get("noise", {}).items()}
    reactions = [tj.Reaction(change, rate, name=label) for label, change, rate in case["reactions"]]
    model = tj.Network(
        dict.fromkeys(case["species"]),
        reactions,
        case["constants"],
        time=case["time"],
        supports=case["supports"],
        noise=noise,
    )
    series = tj.Series(columns["time"], {n: x for n, x in columns.items() if n != "time"})
    keywords = {
        "start": {species: _law(law) for species, law in case["start"].items()},
        "start_time": case["start_time"],
        "observe": {column: _law(law) for column, law in case["observe"].items()},
        "covariates": case["covariates"],
    }
    return model, series, keywords
