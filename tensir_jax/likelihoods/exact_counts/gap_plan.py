"""Exact counts of which some are missing: the chains of bridges that sum over those.

A *gap* is a run of intervals from a complete row, through rows with missing counts, to the next
complete row or to the series' end. Each of its intervals has a chain, which runs from the gap's
start to that interval's row. The ratio of two successive chains is then the probability of a row,
given the rows before it.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError, LimitError
from tensir_jax.likelihoods.exact_counts.saddle_stage import echelon, lattice_basis
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.saddle_point.bridge.missing import MOST_MISSING, Links
from tensir_jax.methods.saddle_point.bridge.surroundings import FEWEST_EVENTS
from tensir_jax.networks.network import Network, kinetics


class Chains(NamedTuple):
    links: Links
    interval: Any
    """Of each link."""
    moves: Any
    """How (z_{l−1}, z_l) moves a link's ends on the lattice. Axes: link, (start, end), z, axis."""
    guessed: Transitions
    """All intervals, with the missing counts at z = 0."""


def completed(model: Network, pairs: Transitions) -> tuple[Transitions, list[np.ndarray]]:
    """The pairs with each count that the others of its row determine, and what is left open.

    That is, for each interval, a basis of the lattice's directions that its last row does not see.
    """
    basis, end, unseen = lattice_basis(model), pairs.end.copy(), []
    firsts = np.searchsorted(pairs.rows.series, pairs.rows.series)
    for interval, (origin, state) in enumerate(zip(pairs.start[firsts], end, strict=True)):
        seen = ~np.isnan(state)
        # Each row is a step on the lattice, after the change that it makes in the counts seen.
        steps = echelon(np.hstack([basis[:, seen], np.eye(len(basis), dtype=int)]))
        changes, steps = np.hsplit(steps, [seen.sum()])
        shows = changes.any(axis=1)
        unseen.append(steps[~shows])
        multiples = np.round((state - origin)[seen] @ np.linalg.pinv(changes[shows]))
        reached = origin + multiples @ steps[shows] @ basis
        if np.any(reached[seen] != state[seen]):
            raise _unreachable(pairs, interval, "whole numbers of firings")
        state[~seen] = np.where((steps[~shows] @ basis).any(axis=0), np.nan, reached)[~seen]
    is_first = firsts == np.arange(len(end))
    start = np.where(is_first[:, None], pairs.start, np.roll(end, 1, axis=0))
    return pairs._replace(start=start, end=end), unseen


def in_gaps(pairs: Transitions) -> np.ndarray:
    """The intervals that lack a count at either end."""
    return np.isnan(pairs.start + pairs.end).any(axis=1)


def plan_chains(model: Network, pairs: Transitions) -> Chains:
    """For pairs that have a gap, and are `completed`."""
    basis, unseen = lattice_basis(model), completed(model, pairs)[1]
    size = max(map(len, unseen))
    for interval in np.flatnonzero([len(each) > MOST_MISSING for each in unseen])[:1]:
        raise LimitError(
            f"The saddle-point route sums over at most {MOST_MISSING} missing counts in a row, and "
            f"{pairs.rows.describe(interval)} lacks more. Leave that row out."
        )
    # Axes: interval, (start, end), z, axis.
    moves = np.zeros((len(unseen), 2, 2 * size, len(basis)))
    moves[:, 1, size:] = [np.pad(each, ((0, size - len(each)), (0, 0))) for each in unseen]
    continues = np.isnan(pairs.start).any(axis=1)
    moves[continues, 0, :size] = np.roll(moves[:, 1, size:], 1, axis=0)[continues]

    members = np.flatnonzero(in_gaps(pairs))
    guessed, chains = pairs._replace(start=pairs.start.copy(), end=pairs.end.copy()), []
    for gap in np.split(members, np.flatnonzero(~continues[members])[1:]):
        guessed.end[gap] = _guess(model, pairs, gap, moves[gap])
        guessed.start[gap[1:]] = guessed.end[gap[:-1]]
        chains += [gap[: last + 1] for last in range(len(gap))]
    interval = np.concatenate(chains)
    room, room_slopes = _room(
        model, guessed.start[interval], guessed.end[interval], moves[interval]
    )
    links = Links(
        chain=np.repeat(np.arange(len(chains)), [len(chain) for chain in chains]),
        is_missing=moves[interval, 1, size:].any(axis=2),
        room=room,
        room_slopes=room_slopes,
    )
    return Chains(links=links, interval=interval, moves=moves[interval], guessed=guessed)


def _room(model: Network, start: Any, end: Any, moves: Any) -> tuple[np.ndarray, np.ndarray]:
    """As in `Links`: the counts at the end, and then the firings if the counts determine them."""
    basis = lattice_basis(model)
    firings = np.s_[..., : len(basis) * kinetics(model).has_lattice]
    room = end, ((end - start) @ np.linalg.pinv(basis))[firings]
    slopes = moves[:, 1] @ basis, (moves[:, 1] - moves[:, 0])[firings]
    return np.concatenate(room, axis=-1), np.concatenate(slopes, axis=-1)


def _guess(model: Network, pairs: Transitions, gap: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """States at the ends of a gap's intervals, from which the search for the likeliest can start.

    A linear program brings each count and number of firings as near to a typical value as the data
    allow. Those of the counts are interpolated, and those of the firings are the gap's means.
    """
    from scipy.optimize import linprog

    basis, size, species = lattice_basis(model), moves.shape[2] // 2, len(model.species)
    times = np.append(0.0, np.cumsum(pairs.rows.duration[gap]))
    table = np.vstack([pairs.start[gap[0]], pairs.end[gap]])
    seen = ~np.isnan(table)
    drawn = [np.interp(times, times[s], x[s]) for x, s in zip(table.T, seen.T, strict=True)]
    drawn = np.transpose(drawn)
    # Any states with the counts that were seen will do as the origin of z.
    shifts = [
        (x - table[0])[s] @ np.linalg.pinv(basis[:, s]) for x, s in zip(table, seen, strict=True)
    ]
    origins = np.where(seen, table, table[0] + np.array(shifts) @ basis)
    room, slopes = _room(model, origins[:-1], origins[1:], moves)
    typical = _room(model, drawn[:-1], drawn[1:], moves)[0]
    typical[:, species:] = np.outer(np.diff(times), abs(typical[:, species:]).sum(0) / times[-1])
    # Interval k has the z of rows k − 1 and k. Axes: interval, entry of the room, row, z.
    rows = np.array([np.eye(len(gap), k=-1), np.eye(len(gap))])
    matrix = np.einsum("ekr,kezn->knrz", rows, slopes.reshape(len(gap), 2, size, -1))
    matrix = matrix.reshape(room.size, -1)
    weights = np.maximum(typical, 1).ravel() * matrix.any(axis=1)

    def roomiest(fewest: float) -> Any:
        """The largest s in [0, 1] for which every entry is s times its weight above its floor."""
        floors = np.where(np.arange(room.shape[1]) < species, 0.0, fewest)
        return linprog(
            c=np.append(np.zeros(matrix.shape[1]), -1.0),
            A_ub=np.column_stack([-matrix, weights]),
            b_ub=(room - floors).ravel() + 1e-6,
            bounds=[(None, None)] * matrix.shape[1] + [(0, 1)],
        ).x

    if (best := roomiest(FEWEST_EVENTS)) is not None:
        z = best[:-1].reshape(len(gap), size)
        return origins[1:] + np.einsum("kz,kza->ka", z, moves[:, 1, size:]) @ basis
    if roomiest(0) is None:
        raise _unreachable(pairs, gap[-1], "missing counts")
    raise too_few_events(pairs, gap[0])


def _unreachable(pairs: Transitions, interval: int, what: str) -> DataError:
    return DataError(
        f"The model cannot reach {pairs.rows.describe(interval)} at any rates: no {what} lead "
        "there from the rows before it. Correct the row, leave it out, or change the model."
    )


def too_few_events(pairs: Transitions, interval: int) -> LimitError:
    return LimitError(
        "With missing counts or with rates that depend on the time, the saddle-point route needs "
        f"some tens of firings of each kind between two rows. Near {pairs.rows.describe(interval)} "
        "there are too few. Leave out rows there, so that the intervals are longer."
    )
