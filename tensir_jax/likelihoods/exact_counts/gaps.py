"""The probabilities of the rows in gaps, from bridges at nodes for the missing counts.

`gap_plan.py` lays out the chains, and `methods/saddle_point/bridge/missing.py` has the method. The
bridges of all nodes make one bucket, whose rows depend on the parameters.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.exact_counts.buckets import (
    Bucket,
    Schedule,
    concluded,
    run_bucket,
    untried,
)
from tensir_jax.likelihoods.exact_counts.driver import drive
from tensir_jax.likelihoods.exact_counts.gap_plan import Chains, in_gaps, plan_chains
from tensir_jax.likelihoods.exact_counts.saddle_route import saddle_stages, working_memory
from tensir_jax.likelihoods.exact_counts.saddle_stage import IntervalRates, SaddleRow, lattice_basis
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.saddle_point.bridge.chain import Bridge, Leeway
from tensir_jax.methods.saddle_point.bridge.missing import Spread, likeliest, link_nodes, summed
from tensir_jax.networks.network import Network
from tensir_jax.status import Status
from tensir_jax.util.limits import require_memory

_MATRICES = 4
"""Of the size of the missing counts' covariance, that are held at once."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Gaps:
    chains: Chains
    continues: Any
    """For each chain, whether it is the one before it with one more link."""
    bucket: Bucket
    """Without its rows."""
    link: Any
    node: Any
    """Of each slot."""
    slot: Any
    """Axes: link, node. Nodes that differ only in spare entries share a slot."""
    tolerance: Any
    """For each link. Its bridges get half of that, and the sum over them the rest."""
    model: Network = dataclasses.field(metadata={"static": True})

    @classmethod
    def planned(cls, model: Network, pairs: Transitions, atol: float, options: PlanOptions) -> Self:
        chains = plan_chains(model, pairs)
        count, size = chains.links.is_missing.shape
        memory, job = 8.0 * _MATRICES * (count * size) ** 2, "The sum over the missing counts"
        require_memory(memory, options.max_memory, job, "Leave out some incomplete rows")
        points = link_nodes(size)
        moving = points[None] * chains.moves.any(axis=(1, 3))[:, None]
        keys = np.column_stack([np.repeat(np.arange(count), len(points)), np.vstack(list(moving))])
        _, first, slot = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        link, node = np.divmod(first, len(points))
        batch = max(int(options.max_memory // working_memory(model)), 1) if options.batched else 1
        bucket = Bucket(
            rows=(),
            eligible=(np.ones(len(link), bool),) * 2,
            interval=chains.interval[link],
            stages=saddle_stages(model),
            schedule=Schedule(batch=batch, mesh=None),
            unresolved=int(Status.TOLERANCE_NOT_MET),
        )
        return cls(
            chains=chains,
            continues=np.isnan(pairs.start[in_gaps(pairs)]).any(axis=1),
            bucket=bucket,
            link=link,
            node=node,
            slot=slot.reshape(count, -1),
            tolerance=np.float64(atol / in_gaps(pairs).sum()),
            model=model,
        )

    def solve(self, table: Array) -> Solution:
        """One entry for each interval in a gap."""
        bucket, spread = self._placed(lax.stop_gradient(table))
        outcome = run_bucket(bucket, table[bucket.interval], untried(bucket, jnp))
        nodes = concluded(bucket, outcome, jnp)
        return self._rows(nodes.pointwise, nodes, spread)

    def evaluate(self, table: np.ndarray, *, gradient: bool) -> tuple[Solution, np.ndarray]:
        """The same in NumPy, stage by stage, with the total's gradient in their rows of `table`."""
        bucket, spread = jax.device_get(self._placed(table))
        ((nodes, slopes),) = drive([bucket], None, (), table, gradient=gradient)
        weights, solution = jax.device_get(self._weighed(nodes, spread))
        by_interval = np.zeros((len(table), slopes.shape[1]))
        np.add.at(by_interval, bucket.interval, weights[:, None] * slopes)
        return solution, by_interval[np.unique(bucket.interval)]

    def _row(self, link: Array, z: Array) -> SaddleRow:
        """One link, with its ends at (z_{l−1}, z_l)."""
        basis, pairs = lattice_basis(self.model), self.chains.guessed
        interval, (first, last) = self.chains.interval[link], z @ self.chains.moves[link]
        target = (pairs.end[interval] - pairs.start[interval]) @ np.linalg.pinv(basis)
        return SaddleRow(
            start=pairs.start[interval] + first @ basis,
            target=target + last - first,
            t=pairs.rows.duration[interval],
            tolerance=self.tolerance / 2,
        )

    @jax.jit
    def _placed(self, table: Array) -> tuple[Bucket, Spread]:
        """The bucket with its rows, at nodes around the likeliest missing counts."""
        chains = self.chains

        def bridge_at(link: Array, z: Array) -> Bridge:
            theta = table[chains.interval[link]]
            return IntervalRates(self.model, theta, self._row(link, z)).bridge()

        spread = likeliest(bridge_at, chains.links)
        points = jnp.asarray(link_nodes(chains.links.is_missing.shape[1]))

        def at_node(link: Array, node: Array) -> SaddleRow:
            row = self._row(link, spread.centre[link] + spread.root[link] @ points[node])
            # The lattice's axes against independent normal variables, for both ends in turn.
            loadings = jnp.concatenate(spread.root[link].T @ chains.moves[link])
            leeway = Leeway(covariance=loadings.T @ loadings, action=spread.action[link])
            return row._replace(leeway=leeway)

        rows = jax.vmap(at_node)(self.link, self.node)
        return dataclasses.replace(self.bucket, rows=(rows, rows)), spread

    @jax.jit
    def _weighed(self, nodes: Solution, spread: Spread) -> tuple[Array, Solution]:
        """The rows, after the derivative of their total in each slot's value."""

        def total(values: Array) -> tuple[Array, Solution]:
            solution = self._rows(values, nodes, spread)
            return jnp.sum(solution.pointwise), solution

        return jax.grad(total, has_aux=True)(nodes.pointwise)

    def _rows(self, values: Array, nodes: Solution, spread: Spread) -> Solution:
        links, count = self.chains.links, len(self.continues)

        def by_chain(reduce: Any, x: Array) -> Array:
            return reduce(x, links.chain, count)

        def of_chain_before(x: Array) -> Array:
            return jnp.where(self.continues, jnp.roll(x, 1), 0)

        parts, errors = summed(values[self.slot], spread.root, links)
        log_p = by_chain(jax.ops.segment_sum, parts)
        errors += nodes.error_bound[self.slot].max(axis=1)
        error = jnp.nan_to_num(by_chain(jax.ops.segment_sum, errors), nan=np.inf, posinf=np.inf)
        allowed = self.tolerance * jnp.bincount(links.chain, length=count)
        status = by_chain(jax.ops.segment_max, nodes.status[self.slot].max(axis=1))
        status = jnp.where((status == 0) & (error > allowed), Status.TOLERANCE_NOT_MET, status)
        status = jnp.maximum(status, of_chain_before(status)).astype(jnp.int32)
        return Solution(
            # A product, so that a failure spoils the gradient as well as the value.
            pointwise=(log_p - of_chain_before(log_p)) * jnp.where(status == 0, 1.0, np.nan),
            error_bound=error + of_chain_before(error),
            status=status,
            method=jnp.full(count, Method.SADDLEPOINT, jnp.int32),
            steps=jnp.zeros(count, jnp.int32).at[links.chain[self.link]].add(nodes.steps),
            certified=jnp.zeros(count, bool),
        )
