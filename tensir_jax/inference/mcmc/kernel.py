"""The one compiled program of a run: some BlackJAX steps for every chain.

The data, the table, the prior and the metric are all arguments, and warm-up is a flag, so one
compilation serves warm-up, sampling, and every data set of the same shape.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from tensir_jax.inference.parameter_vector import Space
from tensir_jax.inference.priors import Terms
from tensir_jax.inference.surrogate.plateau import Plateau, slowed
from tensir_jax.inference.surrogate.slabs import Polynomials
from tensir_jax.inference.surrogate.table import Polynomial
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.util.tracing import import_untraced

MAX_COUNT = 100
"""The most steps of one call."""
MAX_DEPTH = 10
DIVERGENCE = 1000
"""The error in energy at which a path has diverged."""
_JUMPS = 6
"""The jumps along plateaus that a step tries. Few of them lead from a plateau to its mode."""
_MAX_STEP_SIZE = {"nuts": 2.0, "hmc": 1.4}
"""Leapfrog is unstable beyond 2 on a whitened Gaussian. NUTS turns back from an unstable path,
but plain HMC follows it to the end, so it needs a margin for the error in the whitening."""


class Density(NamedTuple):
    """The log-posterior of whitened coordinates z, which stand for `centre + scale @ z`."""

    source: PlannedLikelihood | Polynomial | Polynomials
    space: Space
    terms: Terms
    centre: Any
    scale: Any
    plateaus: tuple[Plateau, ...] = ()

    def __call__(self, z: Array) -> Array:
        """−inf with a zero gradient wherever the likelihood fails, so that the step is rejected."""
        frozen = jax.lax.stop_gradient(z)
        value, gradient = jax.value_and_grad(self._unguarded)(frozen)
        usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        shift = jnp.where(jnp.isfinite(frozen), z - frozen, 0.0)
        return jnp.where(usable, value, -jnp.inf) + jnp.where(usable, gradient, 0.0) @ shift

    def _unguarded(self, z: Array) -> Array:
        position = self.centre + self.scale @ z
        values = self.space.natural(position)
        prior = jnp.sum(self.terms.log_density(values) + self.space.log_slope(position))
        if self.plateaus:
            values, lacking = slowed(self.plateaus, values)
            prior += jnp.sum(lacking)
        if isinstance(self.source, PlannedLikelihood):
            return prior + self.source(self.space.params(values))
        return prior + self.source(values)


class Chain(NamedTuple):
    """The state of one chain, or with a leading axis, of all."""

    number: Any
    z: Any
    log_density: Any
    gradient: Any
    tuning: Any
    """The five numbers of BlackJAX's dual averaging."""


class Leg(NamedTuple):
    """The iterations `first` to `first + count`, and how to run them."""

    key_data: Any
    first: Any
    count: Any
    warming: Any
    target_accept: Any
    leapfrog_steps: Any
    jumps: Any
    """The offsets in z from each mode to each other one, and along each plateau."""


class Step(NamedTuple):
    """What an iteration records. Those after the first two are ArviZ's sampler statistics."""

    z: Any
    refused: Any
    """A z at which the density failed, or NaN."""
    lp: Any
    acceptance_rate: Any
    step_size: Any
    energy: Any
    n_steps: Any
    tree_depth: Any
    diverging: Any


class Program(NamedTuple):
    """The choices that need a compilation of their own."""

    sampler: str
    batched: bool
    key_impl: Any
    mesh: Mesh | None


def new_tuning(step_size: np.ndarray) -> np.ndarray:
    """Chains × 5: dual averaging's state when it starts from these step sizes."""
    log_step, zero = np.log(step_size), np.zeros_like(step_size)
    return np.stack([log_step, log_step, zero + 1, zero, log_step + np.log(2)], axis=1)


def advance(density: Density, leg: Leg, chains: Chain, program: Program) -> tuple[Chain, Step]:
    """The chains after the leg, and chains × `MAX_COUNT` steps, of which `leg.count` are filled."""
    hasty = not isinstance(density.source, PlannedLikelihood) and jax.default_backend() == "cpu"
    return (_compiled_hastily if hasty else compiled)(density, leg, chains, program)


def _advance(density: Density, leg: Leg, chains: Chain, program: Program) -> tuple[Chain, Step]:
    import_untraced("blackjax")

    def several(density: Density, leg: Leg, chains: Chain) -> tuple[Chain, Step]:
        one = functools.partial(_advance_one, density, leg, program)
        return jax.vmap(one)(chains) if program.batched else jax.lax.map(one, chains)

    if program.mesh is None:
        return several(density, leg, chains)
    (axis,), whole, count = program.mesh.axis_names, PartitionSpec(), len(chains.number)

    def gathered(density: Density, leg: Leg, chains: Chain) -> tuple[Chain, Step]:
        return jax.lax.all_gather(several(density, leg, chains), axis, tiled=True)

    order = np.arange(count + -count % program.mesh.size) % count
    specs = (whole, whole, PartitionSpec(axis))
    spread = jax.shard_map(
        gathered, mesh=program.mesh, in_specs=specs, out_specs=whole, check_vma=False
    )
    results = spread(density, leg, jax.tree.map(lambda x: x[order], chains))
    return jax.tree.map(lambda x: x[:count], results)


compiled = jax.jit(_advance, static_argnames="program")
# A whole run on a table takes less time than optimising its machine code would.
_compiled_hastily = jax.jit(
    _advance, static_argnames="program", compiler_options={"xla_backend_optimization_level": 0}
)


def _advance_one(density: Density, leg: Leg, program: Program, chain: Chain) -> tuple[Chain, Step]:
    key = jax.random.wrap_key_data(leg.key_data, impl=program.key_impl)
    key = jax.random.fold_in(key, chain.number)

    def iterate(i: Array, carry: tuple[Chain, Step]) -> tuple[Chain, Step]:
        chain, steps = carry
        own = jax.random.fold_in(key, leg.first + i)
        chain, step = _step(program.sampler, density, leg, chain, own)
        return chain, jax.tree.map(lambda all_, x: all_.at[i].set(x.astype(float)), steps, step)

    vectors, scalars = jnp.zeros((MAX_COUNT, len(chain.z))), jnp.zeros(MAX_COUNT)
    empty = Step(vectors, vectors, *[scalars] * (len(Step._fields) - 2))
    return jax.lax.fori_loop(0, leg.count, iterate, (chain, empty))


def _step(sampler: str, density: Density, leg: Leg, chain: Chain, key: Array) -> tuple[Chain, Step]:
    from blackjax.adaptation.step_size import (
        DualAveragingAdaptationState,
        dual_averaging_adaptation,
    )
    from blackjax.mcmc.hmc import HMCState

    tuning = DualAveragingAdaptationState(*chain.tuning)
    log_step = jnp.where(leg.warming, tuning.log_step_size, tuning.log_step_size_avg)
    step_size = jnp.minimum(jnp.exp(log_step), _MAX_STEP_SIZE[sampler])
    state = HMCState(chain.z, chain.log_density, chain.gradient)
    tried = []
    if len(leg.jumps):
        key, jump_key = jax.random.split(key)
        if density.plateaus:
            state, proposal = jax.lax.fori_loop(
                0,
                _JUMPS,
                lambda i, x: _jump(jax.random.fold_in(jump_key, i), x[0], density, leg.jumps),
                (state, state),
            )
        else:
            state, proposal = _jump(jump_key, state, density, leg.jumps)
        tried.append(proposal)
    transition = _nuts if sampler == "nuts" else _hmc
    state, info, ends, depth = transition(key, state, density, step_size, leg)

    refused = jnp.full_like(chain.z, jnp.nan)
    for end in (*tried, *ends):
        refused = jnp.where(jnp.isfinite(end.logdensity), refused, end.position)
    # The feedback of dual averaging would blow up differences in the last bit, such as those
    # between schedules or devices. Rounding its input keeps them out.
    acceptance = jnp.round(info.acceptance_rate * 1024) / 1024
    tuned = jnp.stack(dual_averaging_adaptation(leg.target_accept)[1](tuning, acceptance))
    tuned = jnp.where(leg.warming, tuned, chain.tuning)
    chain = Chain(chain.number, state.position, state.logdensity, state.logdensity_grad, tuned)
    return chain, Step(
        z=state.position,
        refused=refused,
        lp=state.logdensity,
        acceptance_rate=info.acceptance_rate,
        step_size=step_size,
        energy=info.energy,
        n_steps=info.num_integration_steps,
        tree_depth=depth,
        diverging=info.is_divergent,
    )


def _nuts(key: Array, state: Any, density: Density, step_size: Any, leg: Leg) -> tuple[Any, ...]:
    from blackjax.mcmc import nuts

    unit = jnp.ones_like(state.position)
    kernel = nuts.build_kernel(divergence_threshold=DIVERGENCE)
    state, info = kernel(key, state, density, step_size, unit, MAX_DEPTH)
    ends = (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
    return state, info, ends, info.num_trajectory_expansions


def _hmc(key: Array, state: Any, density: Density, step_size: Any, leg: Leg) -> tuple[Any, ...]:
    from blackjax.mcmc import hmc

    # A path of fixed length can be a whole period of the orbit, and end where it began.
    key, length_key = jax.random.split(key)
    step_size = step_size * jax.random.uniform(length_key, minval=0.4, maxval=1.0)
    unit = jnp.ones_like(state.position)
    kernel = hmc.build_kernel(divergence_threshold=DIVERGENCE)
    state, info = kernel(key, state, density, step_size, unit, leg.leapfrog_steps)
    return state, info, (info.proposal,), jnp.zeros(())


def _jump(key: Array, state: Any, density: Density, jumps: Array) -> tuple[Any, Any]:
    """A Metropolis move between modes. It is symmetric, as each offset's opposite is one too."""
    pick, chance = jax.random.uniform(key, (2,))
    z = state.position + jumps[(pick * len(jumps)).astype(int)]
    proposal = type(state)(z, *jax.value_and_grad(density)(z))
    accept = jnp.log(chance) < proposal.logdensity - state.logdensity
    return jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal, state), proposal
