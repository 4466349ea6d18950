"""A case as users of particle filters write it: a start, a move over one row, and a density.

All three work on arrays with an entry for each particle, and the counts are float32. A move is
made of binomial leaps, as in pomp's Euler-multinomial scheme. Here the reactions leap in turn, and
then again in reverse (Strang splitting). That costs no more for each draw, and its error falls
with the square of the step, so that far fewer steps do.
"""

import ast
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

from benchmarks.reported_particles import negative_binomial

Values = dict[str, Any]

_SMALL_MEAN = 6.0
"""Below it a binomial number is drawn by inversion, and above it from a skewed normal law."""
_TERMS = 20
"""Inversion stops here, and so leaves out a probability of at most 2e-6."""
_ENDLESS = 1e12
"""So many trials make a binomial number a Poisson one."""
_NOTHING = 1e-30
"""The least mean of a report, so that a filter that loses all its particles goes on."""
_FUNCTIONS = {"__builtins__": {}, "cos": jnp.cos, "sigmoid": jax.nn.sigmoid}


def _value(text: Any, values: Values) -> Any:
    # The texts are those of the tests' own file. As Python, they are what a user would write.
    return eval(str(text), _FUNCTIONS, values)


def _names(given: Any) -> set[str]:
    """Those in an expression, or in the arguments of a law."""
    trees = (ast.parse(str(text)) for text in (given[1:] if isinstance(given, list) else [given]))
    return {node.id for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Name)}


def binomial(u: Any, trials: Any, p: Any) -> Any:
    """The quantile at u. Unlike `jax.random.binomial` it has no loop, and so it vectorises."""
    mean, odds = trials * p, p / (1 - p)
    term = total = jnp.exp(trials * jnp.log1p(-p))
    small = jnp.zeros_like(u)
    for count in range(_TERMS):
        small += u > total
        term *= (trials - count) * odds * (1 / (count + 1))
        total += term
    # The Cornish-Fisher expansion, less the variance of 1 / 12 that rounding adds.
    z = 2**0.5 * lax.erf_inv(2 * u - 1)
    large = mean + jnp.sqrt(jnp.abs(mean * (1 - p) - 1 / 12)) * z + (1 - 2 * p) * (z * z - 1) / 6
    return jnp.clip(jnp.where(mean < _SMALL_MEAN, small, jnp.round(large)), 0, trials)


def _uniform(key: Any, shape: tuple[int, ...]) -> Any:
    return jax.random.uniform(key, shape, jnp.float32, 1e-7, 1 - 1e-6)


class Simulator:
    """Its `theta` holds the free parameters, as logarithms, as logits, or as they are if real."""

    def __init__(self, case: dict[str, Any]) -> None:
        self.case = case
        reported = set().union(*map(_names, case["observe"].values()))
        self.counters = [name for name, _, _ in case["reactions"] if name in reported]
        self.states = [*case["species"], *self.counters]
        used = reported.union(*(_names(rate) for _, _, rate in case["reactions"]))
        self.of_the_start = [name for name in case["free"] if name not in used]
        laws = [law for law in case["start"].values() if isinstance(law, list)]
        shares = {law[2]: "unit" for law in laws if law[0] == "Binomial"}
        self.supports = dict.fromkeys(case["free"], "positive") | shares | case["supports"]
        self.ends = np.asarray(case["series"].times, float)
        self.begins = np.array([case["start_time"], *self.ends[:-1]])

    def theta(self, params: Values) -> dict[str, float]:
        maps = {"positive": np.log, "unit": special.logit, "real": float}
        return {name: float(maps[self.supports[name]](params[name])) for name in self.case["free"]}

    def params(self, theta: Values) -> Values:
        maps = {"positive": jnp.exp, "unit": jax.nn.sigmoid, "real": jnp.asarray}
        free = {name: maps[self.supports[name]](jnp.float32(x)) for name, x in theta.items()}
        return self.case["held"] | free

    def _known(self, theta: Values) -> Values:
        return {name: float(x) for name, x in self.case["constants"].items()} | self.params(theta)

    def start(self, key: Any, theta: Values, shape: tuple[int, ...]) -> Values:
        values, start = self._known(theta), self.case["start"]
        for (name, given), u in zip(
            start.items(), _uniform(key, (len(start), *shape)), strict=True
        ):
            if not isinstance(given, list):
                count = _value(given, values)
            elif given[0] == "Poisson":
                count = binomial(u, _ENDLESS, _value(given[1], values) / _ENDLESS)
            else:
                count = binomial(u, _value(given[1], values), _value(given[2], values))
            values[name] = jnp.full(shape, count, jnp.float32)
        zeros = dict.fromkeys(self.counters, jnp.zeros(shape, jnp.float32))
        return {name: values[name] for name in self.case["species"]} | zeros

    def move(
        self, key: Any, state: Values, theta: Values, row: Values, begin: Any, end: Any, steps: Any
    ) -> Values:
        """The state at the end of a row. `row` has its covariates."""
        known = self._known(theta) | {
            name: jnp.float32(row[name]) for name in self.case["covariates"]
        }
        dt, shape = jnp.float32((end - begin) / steps), state[self.states[0]].shape
        *others, last = self.case["reactions"]
        halves = [(reaction, dt / 2) for reaction in others]
        leaps = [*halves, (last, dt), *halves[::-1]]

        def step(number: Any, state: Values) -> Values:
            values = known | {self.case["time"]: jnp.float32(begin + (number + 0.5) * dt)}
            draws = _uniform(jax.random.fold_in(key, number), (len(leaps), *shape))
            for (reaction, span), u in zip(leaps, draws, strict=True):
                state = _leap(u, state, values, reaction, span)
            return state

        state = {name: jnp.float32(x) for name, x in state.items()}
        zeros = dict.fromkeys(self.counters, jnp.zeros(shape, jnp.float32))
        return lax.fori_loop(0, steps, step, state | zeros)

    def log_density(self, state: Values, theta: Values, row: Values) -> Any:
        """In float64, which large reports need. A report that is NaN is missing."""
        values, total = self._known(theta) | state, 0.0
        for column, (family, *texts) in self.case["observe"].items():
            y, given = row[column], [jnp.asarray(_value(text, values), float) for text in texts]
            if family == "Binomial":
                log = stats.binom.logpmf(y, given[0], jnp.maximum(given[1], _NOTHING))
            elif family == "Poisson":
                log = stats.poisson.logpmf(y, jnp.maximum(given[0], _NOTHING))
            else:
                log = negative_binomial(y, jnp.maximum(given[0], _NOTHING), given[1])
            total += jnp.where(jnp.isnan(y), 0.0, log)
        return total


def _leap(u: Any, state: Values, values: Values, reaction: list[Any], span: Any) -> Values:
    """One reaction alone, at the hazard that it has halfway."""
    name, change, rate = reaction
    source = next((species for species, step in change.items() if step < 0), None)

    def after(events: Any) -> Values:
        return state | {species: state[species] + step * events for species, step in change.items()}

    if source is None:
        halfway = after(span / 2 * _value(rate, values | state))
        mean = span * jnp.maximum(_value(rate, values | halfway), 0)
        events = binomial(u, _ENDLESS, mean / _ENDLESS)
    else:
        # Every rate is in proportion to its source, so one member of that gives the hazard.
        halfway = after(span / 2 * _value(rate, values | state)) | {source: 1.0}
        hazard = jnp.maximum(_value(rate, values | halfway), 0)
        events = binomial(u, state[source], jnp.minimum(-jnp.expm1(-span * hazard), 1 - 1e-6))
    return after(events) | ({name: state[name] + events} if name in state else {})
