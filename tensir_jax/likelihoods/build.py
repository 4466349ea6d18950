"""`likelihood`: check a model against data, choose a route and plan the work."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from jax.sharding import Mesh

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Likelihood
from tensir_jax.likelihoods.dispatch import planned
from tensir_jax.likelihoods.options import MAX_STATES, checked_options
from tensir_jax.likelihoods.problem import problem_of
from tensir_jax.methods.low_rank.tuning import MAX_RANK
from tensir_jax.networks.network import Network, Support
from tensir_jax.util.limits import MAX_MEMORY


def likelihood(
    model: Network,
    data: Any,
    *,
    method: str = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    observe: Mapping[str, Any] | None = None,
    start: Any = None,
    start_time: Any = None,
    breaks: Any = None,
    covariates: Sequence[str] | None = None,
    supports: Mapping[str, Support] | None = None,
    times: Any = None,
    window: float = 1.0,
    max_steps: int | None = None,
    max_memory: float = MAX_MEMORY,
    max_states: int = MAX_STATES,
    max_rank: int = MAX_RANK,
    schedule: Literal["sequential", "batched"] | None = None,
    mesh: Mesh | None = None,
    seed: int = 0,
) -> Likelihood:
    """Build the exact log-likelihood of a model's parameters, as a JAX function.

    All planning happens here, once. The result only computes, and new parameter values never
    recompile it. Each parameter is one number, or an array with one value for each interval.

    Args:
        model: The network.
        data: A `Series`, or a list of independent ones that share the parameters, or
            likewise `Snapshots`. For a mutual hazard network, a table of 0/1 mutations.
        method: "uniformization" is Algorithm 2 on a box of states. "lattice" and "laplace" need
            reactions with linearly independent changes. "auto" takes the quickest route that
            meets `rtol`, interval by interval. "saddlepoint" costs the same at any size of the
            counts, and estimates its error where the others prove a bound on it. "low-rank" also
            estimates it, and is for many variables with sparse or weak couplings. "particles"
            is a Monte Carlo estimate for hidden counts in any number of compartments. "gaussian" is
            the smooth approximation that guides them, whose error is not known.
        rtol: The largest truncation error, relative to each interval's probability. The default
            is 1e-10, and 1e-6 for snapshots over time.
        atol: The largest error of the summed log-likelihood. With it, "auto" may take a route that
            only estimates its error. A job that is too large for the others gets 1e-3, or 0.5 from
            particles.
        observe: For noisy or partial data, the model from `tj.observe` of each column.
        start: With `observe`, the state at `start_time`, or a distribution: a dict in which a
            species has probabilities from count 0, or a list of (state, probability) pairs.
            Several series may each have their own, in a list. Counts that are left out come from
            `model.start`. For an unknown start, give species
            laws from `tj.observe`, whose new names are parameters. A species may also be text in
            constants and the other species, such as "N - I". "stationary" is the stationary law of
            the rates as they are at `start_time`.
        start_time: The time or date of `start`. The default is that of the first row, and 0
            for snapshots.
        breaks: The dates or times at which parameters change, as a list for all of them or a dict
            of lists. Such a parameter has one value for each piece.
        covariates: Names in the rates or in `observe` that are columns of the data, and not
            parameters. A row's value holds over the interval that ends at that row.
        supports: The range of parameters that only `observe` or `start` names, and that are not
            just positive: "unit" for a share between 0 and 1, or "real". `fit` and `sample` keep
            to it.
        times: For a mutual hazard network, each sample's age. The default is exponential.
        window: A factor on the size of the windows of states, for chains that need them.
        max_steps: An interval that needs more steps is NaN, with `Status.STEP_LIMIT`.
            The default is 1,000,000, 100,000 for the two binary families, and 20,000 for the
            saddle-point filter. For particles it limits the time steps and events of all their
            runs together, by default to about a minute's worth.
        max_memory: A job that needs more bytes is refused.
        max_states: With `observe`, a model whose law would spread over more states goes to
            the saddle-point filter. That refuses one that needs a tenth as many nodes.
        max_rank: The highest rank that the low-rank method tries.
        schedule: "batched" runs intervals as wide arrays, and is the default on an accelerator.
            "sequential" runs them in turn, and is the default on a CPU.
        mesh: Devices to spread the intervals over, balanced by cost, or the particles.
        seed: Of the particles. With the same seed, the same parameters give the same value.

    Raises:
        DataError: The model cannot produce the data at any rates.
        LimitError: The job is past a limit.
    """
    if not isinstance(model, Network):
        raise ModelError("The model must be a tj.Network, such as tj.models.sir(population=261).")
    options = checked_options(
        method,
        schedule,
        mesh,
        seed,
        rtol=rtol,
        atol=atol,
        window=window,
        max_steps=max_steps,
        max_memory=max_memory,
        max_states=max_states,
        max_rank=max_rank,
    )
    problem = problem_of(
        model,
        data,
        options,
        observe=observe,
        start=start,
        start_time=start_time,
        breaks=breaks,
        covariates=covariates,
        supports=supports,
        times=times,
    )
    return planned(problem)
