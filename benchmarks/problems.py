"""The SIR problems. Each contender gives one number, and its gradient in the two log-rates."""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import tensir_jax as tj

SHARED = Path(__file__).resolve().parents[2] / "shared"
AUSTRIA_FILE = SHARED / "data" / "austria-covid19.csv"


def austria() -> tj.Series:
    return tj.datasets.austria(AUSTRIA_FILE if AUSTRIA_FILE.exists() else None)


def rates(theta: Any) -> dict[str, Any]:
    return {"alpha": jnp.exp(theta[0]), "beta": jnp.exp(theta[1])}


class Part(NamedTuple):
    """exp(tQ) p0 on one box, and the weights that turn it into a number."""

    box: dict[str, tuple[int, int]]
    p0: np.ndarray
    t: float
    weights: np.ndarray


class Problem(NamedTuple):
    """The number is the sum over the parts of log(weights . p)."""

    model: tj.Network
    theta: np.ndarray
    data: tj.Series | None
    t: float = 0.0
    smallest: float = 0.0
    """The log of the smallest part, once it is known."""

    def parts(self) -> list[Part]:
        if self.data is None:
            size = int(self.model.constants["N"])
            p0 = np.zeros((size + 1, size + 1))
            p0[size - 3, 3] = 1
            return [Part({}, p0, self.t, np.indices(p0.shape)[1].astype(float))]
        states = np.stack([self.data["S"], self.data["I"]], axis=1).astype(int)
        pairs = zip(states[:-1], states[1:], np.diff(self.data.times), strict=True)
        return [_restricted(*pair) for pair in pairs]

    def operator(self, theta: Any, part: Part) -> tj.TensorOperator:
        return self.model.operator(rates(theta), box=part.box)

    def gamma(self, part: Part) -> float:
        return float(-self.operator(self.theta, part).diagonal().min())


def _restricted(start: np.ndarray, end: np.ndarray, t: float) -> Part:
    """The box of the paper's appendix A."""
    infections, recoveries = start[0] - end[0], start.sum() - end.sum()
    low = np.array([end[0], max(start[1] - recoveries, 0)])
    high = np.array([start[0], start[1] + infections])
    p0, weights = np.zeros((2, *(high - low + 1)))
    p0[tuple(start - low)] = weights[tuple(end - low)] = 1
    box = {name: (int(a), int(b)) for name, a, b in zip("SI", low, high, strict=True)}
    return Part(box, p0, float(t), weights)


def problem(name: str) -> Problem:
    """A problem by name. "full N t" is the whole law of N people at time t: log E[I]."""
    if name.startswith("full"):
        _, size, t = name.split()
        return Problem(tj.models.sir(int(size)), np.log([1.0, 2.5]), None, float(t))
    if name == "Eyam":
        return Problem(tj.models.sir(261), np.log([3.204, 5.1156]), tj.datasets.eyam())
    if name.startswith("events"):
        # The busy day, scaled to about so many events.
        share = int(name.split()[1]) / 1063
        I, infections, recoveries = (round(share * n) for n in (7986, 671, 392))
        # The population grows too, once the day would be more than a tenth of it.
        times = max(round(share / 100), 1)
        S = times * 8_900_000 - I
        day = tj.Series([0, 1], {"S": [S, S - infections], "I": [I, I + infections - recoveries]})
        return Problem(tj.models.sir(times * 8_932_664), np.log([0.049, 0.083]), day)
    data = austria()
    model = tj.models.sir(data.population)
    if name == "November day":
        month = data.between("2020-11-01", "2020-12-01")
        row = np.argmax(-2 * np.diff(month["S"]) - np.diff(month["I"]))
        return Problem(model, np.log([0.08, 0.09]), month.between(*month.dates[row : row + 2]))
    first, last, alpha, beta = {
        "July day": ("2020-07-15", "2020-07-16", 0.061, 0.081),
        "busy day": ("2020-03-29", "2020-03-30", 0.028, 0.126),
    }[name]
    return Problem(model, np.log([alpha, beta]), data.between(first, last))
