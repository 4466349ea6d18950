"""`likelihood`: check a model against data, choose a route and plan the work."""

from collections.abc import Mapping
from typing import Any, Literal

from jax.sharding import Mesh

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Likelihood
from tensir_jax.likelihoods.counts import CountLikelihood
from tensir_jax.likelihoods.feasibility import require_possible
from tensir_jax.likelihoods.options import checked_options
from tensir_jax.likelihoods.pieces import plan_pieces
from tensir_jax.likelihoods.rows import as_series_list
from tensir_jax.likelihoods.transitions import transitions
from tensir_jax.limits import MAX_MEMORY
from tensir_jax.networks.network import Network
from tensir_jax.networks.space import StateSpace


def likelihood(
    model: Network,
    data: Any,
    *,
    method: Literal["auto", "uniformization", "lattice", "laplace"] = "auto",
    rtol: float = 1e-10,
    observe: Mapping[str, Any] | None = None,
    start: Any = None,
    start_time: Any = None,
    breaks: Any = None,
    window: float = 1.0,
    max_steps: int = 1_000_000,
    max_memory: float = MAX_MEMORY,
    max_states: int = 4_000_000,
    schedule: Literal["sequential", "batched"] | None = None,
    mesh: Mesh | None = None,
) -> Likelihood:
    """Build the exact log-likelihood of a model's parameters, as a JAX function.

    All planning happens here, once. The result only computes, and new parameter values never
    recompile it. Each parameter is one number, or an array with one value for each interval.

    Args:
        model: The network.
        data: A `Series`, or a list of independent ones that share the parameters.
        method: "uniformization" is Algorithm 2 on a box of states. "lattice" and "laplace" need
            reactions with linearly independent changes. "auto" takes the quickest route that
            meets `rtol`, interval by interval.
        rtol: The largest truncation error, relative to each interval's probability.
        observe: For noisy or partial data, the model from `tj.observe` of each column.
        start: With `observe`, the state at `start_time`, or a distribution: a dict in which a
            species has probabilities from count 0, or a list of (state, probability) pairs.
            Several series may each have their own, in a list.
        start_time: The time or date of `start`. The default is that of the first row.
        breaks: The dates or times at which parameters change, as a list for all of them or a dict
            of lists. Such a parameter has one value for each piece.
        window: A factor on the size of the windows of states, for chains that need them.
        max_steps: An interval that needs more steps is NaN, with `Status.STEP_LIMIT`.
        max_memory: A job that needs more bytes is refused.
        max_states: With `observe`, a model whose law would spread over more states is refused.
        schedule: "batched" runs intervals as wide arrays, and is the default on an accelerator.
            "sequential" runs them in turn, and is the default on a CPU.
        mesh: Devices to spread the intervals over, balanced by cost.

    Raises:
        DataError: The model cannot produce the data at any rates.
        LimitError: The job is past a limit.
    """
    if not isinstance(model, Network):
        raise ModelError("The model must be a tj.Network, such as tj.models.sir(population=261).")
    options = checked_options(method, rtol, window, max_steps, max_memory, schedule, mesh)
    series = as_series_list(data)
    supports = {name: model.supports.get(name, "positive") for name in model.parameters}
    pairs = transitions(model, series)
    require_possible(StateSpace(model), pairs)
    pieces = plan_pieces(supports, breaks, series, pairs.rows)
    return CountLikelihood.planned(model, pairs, pieces, options)
