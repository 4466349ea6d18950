"""Epidemics on a contact graph, with one species for each person."""

from collections.abc import Iterable
from typing import Any

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.network import Network
from tensir_jax.networks.reaction import Reaction, positive_count, whole_number

MAX_PEOPLE = 300
"""Past this, simulation is the better tool."""


def contact_sir(contacts: Iterable[Any], *, people: int | None = None) -> Network:
    """SIR on a graph. The species P0, P1, ... are people: 0 susceptible, 1 infectious, 2 recovered.

    An infectious person infects each susceptible contact at rate `beta`, and recovers at rate
    `alpha`. The derived outputs S, I and R count the people in each state. Everyone starts
    susceptible, so `start={"P0": 1}` seeds an epidemic.

    Args:
        contacts: Pairs of people, who are numbered from 0. A contact works both ways.
        people: The number of people, if the last ones have no contact.
    """
    states = {"S": "(1 - {0}) * (2 - {0}) / 2", "I": "{0} * (2 - {0})", "R": "{0} * ({0} - 1) / 2"}
    return _on_graph("SIR", contacts, people, states, recovery=1)


def contact_sis(contacts: Iterable[Any], *, people: int | None = None) -> Network:
    """As `contact_sir`, but a person who recovers is susceptible again. There is no R."""
    return _on_graph("SIS", contacts, people, {"S": "(1 - {0})", "I": "{0}"}, recovery=-1)


def _on_graph(
    name: str, contacts: Any, people: int | None, states: dict[str, str], recovery: int
) -> Network:
    """`states` has for each compartment an expression: 1 if a person is in it, and else 0."""
    try:
        pairs = [(one, other) for one, other in contacts]
    except (TypeError, ValueError):
        raise ModelError("contacts must be pairs of people, such as [(0, 1), (1, 2)].") from None
    pairs = sorted({tuple(sorted(whole_number(x, "A person") for x in pair)) for pair in pairs})
    needed = max((other + 1 for _, other in pairs), default=0)
    count = positive_count(needed if people is None else people, "The number of people")
    if count > MAX_PEOPLE:
        raise LimitError(f"The graph has {count:,} people, and the limit is {MAX_PEOPLE}.")
    for one, other in pairs:
        if not 0 <= one < other < count:
            raise ModelError(f"({one}, {other}) is not two of the people 0 to {count - 1}.")
    persons = [f"P{i}" for i in range(count)]
    susceptible, infectious = states["S"].format, states["I"].format
    reactions = [
        Reaction({persons[i]: 1}, f"beta * {susceptible(persons[i])} * {infectious(persons[j])}")
        for pair in pairs
        for i, j in (pair, pair[::-1])
    ]
    reactions += [Reaction({each: recovery}, f"alpha * {infectious(each)}") for each in persons]
    return Network(
        dict.fromkeys(persons, len(states) - 1),
        reactions,
        name=f"{name} on a graph",
        start=dict.fromkeys(persons, 0),
        derived={state: " + ".join(map(text.format, persons)) for state, text in states.items()},
    )
