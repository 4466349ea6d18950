"""Leaps for a large model in groups, in which individuals move between compartments.

With a hundred compartments, some always hold only a few people. `leaping.py` would take each of
their events on its own, and weigh each reaction's effect on every other at each step. Here every
reaction leaps at any count. A leap of length h is a chain binomial step, of second order in h:

1. A reaction's *hazard* is its rate for one individual. With the sum H of a compartment's hazards,
   each one in it leaves with the chance 1 - exp(-H h), by an exit in proportion to its hazard.
2. The hazards should have been the mean of those before and after that. Where one fell, a share of
   the firings is undone, and where it rose, more are drawn. Departures and arrivals are weighed
   apart, or a case's leaving would be hidden by the very case that it caused.
3. Each who has just arrived leaves again with the mean of the chance over the times of arrival.

Step 2 is for hazards that only rise with other counts, as a force of infection does. Any other
could undo a firing by that firing's own effect. It is taken at the counts expected halfway instead,
which at small counts is of second order only in the mean.

A reaction that uses up nothing has its rate as its hazard, and fires a Poisson number of times.
Paths are the last axis of every array.
"""

import functools
from collections.abc import Collection
from typing import Any

import jax
import numpy as np
from scipy.special import exprel

from tensir_jax.dynamics.leaping import CAREFUL, Effort, Leap, Leaper
from tensir_jax.networks.expressions.trees import Node, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.parts.stages import per_head
from tensir_jax.networks.reaction import fixed_change, rate_tree
from tensir_jax.networks.vectorised import rate_function

_FEW_REACTIONS = 24
"""Up to so many, `Leaper` is quick enough, and it is the more accurate at large counts."""
_TRACE = 1e-9
"""The count of an empty compartment, at which a rate over the count is still the hazard."""
_ROUNDING = 1e-12
"""A hazard that changes by a smaller share is constant, and needs no draws to correct it."""
_MOMENT = 1e-3
"""The growth of the rates is a finite difference, over this share of a compartment's turnover."""


@functools.lru_cache(maxsize=32)
def has_many_compartments(model: Network) -> bool:
    """Whether it is large, and each reaction uses up at most one individual, at a rate per head."""
    if not model.parts or len(model.reactions) <= _FEW_REACTIONS or kinetics(model).bursts:
        return False
    for reaction in model.reactions:
        tree, change = rate_tree(reaction), fixed_change(reaction)
        used_up = [name for name, step in change.items() if step < 0]
        if tree is None or sum(change[name] for name in used_up) < -1:
            return False
        if used_up and per_head(tree, used_up[0]) is None:
            return False
    return True


def leaper_for(
    model: Network, duration: float, rng: np.random.Generator, effort: Effort = CAREFUL
) -> Leaper:
    """The leaper that suits a model."""
    return (_Binomial if has_many_compartments(model) else Leaper)(model, duration, rng, effort)


class _Binomial(Leaper):
    def leap(
        self, x: np.ndarray, values: Any, left: np.ndarray, share: np.ndarray, dt: Any
    ) -> Leap:
        # Axes: species, reaction.
        gains, losses = np.maximum(self.changes, 0), np.maximum(-self.changes, 0)
        invalid = self._is_invalid(x, values)
        before = np.where(invalid, 0.0, self._hazards(x, values))
        longest = self.effort.turnover / self._speed(x, values, before)
        if kinetics(self.model).is_timed:
            longest = np.minimum(longest, dt / self.effort.timed_leaps)
        h = np.where(invalid, 0.0, left / np.fmax(np.ceil(left / longest), 1) * share)

        if not self._is_corrected.all():
            halfway = x + h / 2 * (self.changes @ (before * self._at_risk(x)))
            expected = self._hazards(halfway, self.later(values, h / 2))
            before = np.where(self._is_corrected, before, expected)
        events, at_end = self._firings(x, before * h), self.later(values, h)
        emptied = self._hazards(x - losses @ events, values)
        filled = self._hazards(x + gains @ events, at_end)
        corrections = self._is_corrected * (np.stack([emptied, filled]) - before) / 2
        corrections[np.abs(corrections) < _ROUNDING * before] = 0.0
        fall, rise = (np.maximum(sign * corrections, 0).sum(axis=0) for sign in (-1, 1))
        events -= self.rng.binomial(events.astype(np.int64), np.where(fall > 0, fall / before, 0.0))
        events += self._firings(x - losses @ events, rise * h)
        exposures = (before - fall + rise) * h
        events += self._leaving(gains @ events, 1 - exprel(-losses @ exposures), exposures)

        after = x + self.changes @ events
        if self._is_source.any():
            # A rate such as w * (N - S - I) draws on a count that is no species.
            after[:, self._is_invalid(after, at_end) & (events.sum(axis=0) > 1)] = -1.0
        return Leap(invalid=invalid, events=events, after=after, length=h)

    @functools.cached_property
    def _is_source(self) -> np.ndarray:
        """For each reaction, whether it uses up nothing."""
        return np.all(self.changes >= 0, axis=0)

    @functools.cached_property
    def _is_corrected(self) -> np.ndarray:
        """For each reaction, whether step 2 is for it. Axes: reaction, and one for the paths."""
        found = []
        for reaction, tree in zip(self.model.reactions, kinetics(self.model).trees, strict=True):
            used_up = [name for name, step in fixed_change(reaction).items() if step < 0]
            hazard = (per_head(tree, used_up[0]) if used_up else None) or tree
            found.append(_only_rises(hazard, self.model.species) and not uses(hazard, used_up))
        return np.array(found)[:, None]

    def _at_risk(self, x: np.ndarray) -> np.ndarray:
        """For each reaction, the count that its hazard is multiplied by."""
        return np.where(self._is_source[:, None], 1.0, x[np.argmin(self.changes, axis=0)])

    def _hazards(self, x: np.ndarray, values: Any) -> np.ndarray:
        some = np.maximum(x, _TRACE)
        return np.nan_to_num(self.propensities(some, values) / self._at_risk(some)).clip(0)

    def _speed(self, x: np.ndarray, values: Any, hazards: np.ndarray) -> np.ndarray:
        """The highest share of a compartment, or of all activity, that changes in unit time."""
        rates = hazards * self._at_risk(x)
        leaving = np.maximum(-self.changes, 0) @ hazards
        # A few arrivals in an empty compartment are no reason for a short leap.
        arriving = np.maximum(self.changes, 0) @ rates / (x + self.effort.few)
        speed = np.maximum(leaving, arriving).max(axis=0)
        # But they are if they set off others, which shows in the growth of the summed rates.
        moment = _MOMENT / speed
        soon = self.propensities(x + moment * (self.changes @ rates), values)
        return np.fmax(speed, np.log(soon.sum(axis=0) / rates.sum(axis=0)) / moment)

    def _firings(self, x: np.ndarray, exposures: np.ndarray) -> np.ndarray:
        """Those of each reaction, from the integral of its hazard over the leap."""
        events = self._leaving(x, -np.expm1(np.minimum(self.changes, 0) @ exposures), exposures)
        events[self._is_source] = self.rng.poisson(exposures[self._is_source].clip(0, 1e18))
        return events

    def _leaving(self, x: np.ndarray, chance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The firings if each individual leaves with a chance, and picks an exit by weight."""
        exits, events = self.changes < 0, np.zeros(weights.shape)
        going = self.rng.binomial(x.astype(np.int64), chance.clip(0, 1))
        # The first exit of every compartment takes its share, then the second, and so on.
        turns = np.cumsum(exits, axis=1) * exits
        for turn in range(1, turns.max() + 1):
            species, reactions = np.nonzero(turns == turn)
            taken, rest = going[species], turns[species] >= turn
            if (shared := rest.sum(axis=1) > 1).any():
                shares = weights[reactions[shared]] / (rest[shared] @ weights)
                taken[shared] = self.rng.binomial(taken[shared], np.nan_to_num(shares).clip(0, 1))
            events[reactions], going[species] = taken, going[species] - taken
        return events

    def propensities(self, x: np.ndarray, values: Any) -> np.ndarray:
        """The rates as they are written, at real counts."""
        return np.asarray(_rates(self.model, x, values))

    def _is_invalid(self, x: np.ndarray, values: Any) -> np.ndarray:
        rates = np.where(
            np.minimum(self.changes, 0).T @ (x <= 0), 0.0, self.propensities(x, values)
        )
        return ~np.all((rates >= 0) & (rates < np.inf), axis=0)


def _only_rises(node: Node, species: Collection[str]) -> bool:
    """Whether the counts are in sums, products and powers with no minus sign."""
    if not node.parts or not uses(node, species):
        return True
    is_signed = (x.kind == "negative" or (x.kind == "number" and x.value < 0) for x in node.parts)
    is_plain = node.kind == "+" or (node.kind in ("*", "pow") and not any(is_signed))
    return is_plain and all(_only_rises(part, species) for part in node.parts)


@jax.jit
def _rates(model: Network, x: Any, values: Any) -> jax.Array:
    return rate_function(model)(x, values)
