"""The one compiled program of a run: some BlackJAX steps for every chain.

The steps are NUTS (Hoffman and Gelman 2014) or plain HMC, and the step size is tuned by their dual
averaging. The chains move in whitened coordinates z, so BlackJAX's mass matrix is the identity and
the metric is `Density.scale`. Metropolis jumps between modes and along plateaus precede each step.

The data, the surrogate, the prior and the metric are all arguments, and warm-up is a flag, so one
compilation serves warm-up, sampling, and every data set of the same shape.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.priors import Terms
from tensir_jax.inference.surrogate.plateau import Plateau, slowed
from tensir_jax.inference.surrogate.slabs import Polynomials
from tensir_jax.inference.surrogate.surrogate import Polynomial
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.util.devices import over_mesh
from tensir_jax.util.tracing import import_untraced

MAX_COUNT = 100
"""The most steps of one call."""
MAX_DEPTH = 10
"""The most doublings of a path of NUTS, as in Stan."""
DIVERGENCE = 1000
"""The error in energy at which a path has diverged."""
_JUMPS = 6
"""The jumps along plateaus that a step tries. Few of them lead from a plateau to its mode."""
_MAX_STEP_SIZE = {"nuts": 2.0, "hmc": 1.4}
"""Leapfrog is unstable beyond 2 on a whitened Gaussian. NUTS turns back from an unstable path,
but plain HMC follows it to the end, so it needs a margin for the error in the whitening."""
_SHORTEST_PATH = 0.4
"""Plain HMC draws a share of its step size from this up to 1. A path of fixed length can be a whole
period of the orbit, and end where it began."""
_ACCEPTANCE_LEVELS = 1024
"""The feedback of dual averaging would blow up differences in the last bit, such as those between
schedules or devices. Rounding its input to so many levels keeps them out."""


class Density(NamedTuple):
    """The log-posterior of whitened coordinates z, which stand for `centre + scale @ z`."""

    source: PlannedLikelihood | Polynomial | Polynomials
    space: ParameterSpace
    terms: Terms
    centre: Any
    scale: Any
    plateaus: tuple[Plateau, ...] = ()

    def __call__(self, z: Array) -> Array:
        """−inf with a zero gradient wherever the likelihood fails, so that the step is rejected."""
        frozen = jax.lax.stop_gradient(z)
        value, gradient = jax.value_and_grad(self._unguarded)(frozen)
        usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
        # `shift` is zero, but carries the derivative. So no NaN reaches the backward pass.
        shift = jnp.where(jnp.isfinite(frozen), z - frozen, 0.0)
        return jnp.where(usable, value, -jnp.inf) + jnp.where(usable, gradient, 0.0) @ shift

    def _unguarded(self, z: Array) -> Array:
        position = self.centre + self.scale @ z
        values = self.space.constrain(position)
        prior = jnp.sum(self.terms.log_density(values) + self.space.log_jacobian(position))
        if self.plateaus:
            values, correction = slowed(self.plateaus, values)
            prior += jnp.sum(correction)
        if isinstance(self.source, PlannedLikelihood):
            return prior + self.source(self.space.params(values))
        return prior + self.source(values)


class ChainState(NamedTuple):
    """The state of one chain, or with a leading axis, of all."""

    number: Any
    z: Any
    log_density: Any
    gradient: Any
    tuning: Any
    """The five numbers of BlackJAX's dual averaging."""


class Block(NamedTuple):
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
    failed_at: Any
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


Advanced = tuple[ChainState, Step]
"""Chains after some steps, and the record of those."""


def new_tuning(step_size: np.ndarray) -> np.ndarray:
    """Chains × 5: dual averaging's state when it starts from these step sizes."""
    log_step, zero = np.log(step_size), np.zeros_like(step_size)
    # The log step, its average, the count of steps, the average error, and the shrinkage target.
    return np.stack([log_step, log_step, zero + 1, zero, log_step + np.log(2)], axis=1)


def advance(density: Density, block: Block, chains: ChainState, program: Program) -> Advanced:
    """The chains after the block, and chains × `MAX_COUNT` steps, with `block.count` filled."""
    quick = not isinstance(density.source, PlannedLikelihood) and jax.default_backend() == "cpu"
    return (_unoptimised if quick else compiled)(density, block, chains, program)


def _advance(density: Density, block: Block, chains: ChainState, program: Program) -> Advanced:
    import_untraced("blackjax")

    def several(density: Density, block: Block, chains: ChainState) -> Advanced:
        one = functools.partial(_advance_one, density, block, program)
        return jax.vmap(one)(chains) if program.batched else jax.lax.map(one, chains)

    if program.mesh is None:
        return several(density, block, chains)
    # Repeat some chains, so that every device has as many.
    count = len(chains.number)
    order = np.arange(count + -count % program.mesh.size) % count
    padded = jax.tree.map(lambda x: x[order], chains)
    results = over_mesh(several, program.mesh, density, block, padded)
    return jax.tree.map(lambda x: x[:count], results)


compiled = jax.jit(_advance, static_argnames="program")
# A whole run on a surrogate takes less time than optimising its machine code would.
_unoptimised = jax.jit(
    _advance, static_argnames="program", compiler_options={"xla_backend_optimization_level": 0}
)


def _advance_one(density: Density, block: Block, program: Program, chain: ChainState) -> Advanced:
    """One chain. A step's key depends on its number only, so blocks may be cut anywhere."""
    key = jax.random.wrap_key_data(block.key_data, impl=program.key_impl)
    key = jax.random.fold_in(key, chain.number)

    def iterate(i: Array, carry: Advanced) -> Advanced:
        chain, steps = carry
        own = jax.random.fold_in(key, block.first + i)
        chain, step = _step(program.sampler, density, block, chain, own)
        return chain, jax.tree.map(lambda all_, x: all_.at[i].set(x.astype(float)), steps, step)

    vectors, scalars = jnp.zeros((MAX_COUNT, len(chain.z))), jnp.zeros(MAX_COUNT)
    empty = Step(vectors, vectors, *[scalars] * (len(Step._fields) - 2))
    return jax.lax.fori_loop(0, block.count, iterate, (chain, empty))


def _step(sampler: str, density: Density, block: Block, chain: ChainState, key: Array) -> Advanced:
    from blackjax.adaptation import step_size as adaptation
    from blackjax.mcmc.hmc import HMCState

    tuning = adaptation.DualAveragingAdaptationState(*chain.tuning)
    log_step = jnp.where(block.warming, tuning.log_step_size, tuning.log_step_size_avg)
    step_size = jnp.minimum(jnp.exp(log_step), _MAX_STEP_SIZE[sampler])
    state = HMCState(chain.z, chain.log_density, chain.gradient)
    tried = []
    if len(block.jumps):
        key, jump_key = jax.random.split(key)
        state, proposal = _jumps(jump_key, state, density, block.jumps)
        tried.append(proposal)
    state, info, ends, depth = _transition(sampler, key, state, density, step_size, block)

    failed_at = jnp.full_like(chain.z, jnp.nan)
    for end in (*tried, *ends):
        failed_at = jnp.where(jnp.isfinite(end.logdensity), failed_at, end.position)
    acceptance = jnp.round(info.acceptance_rate * _ACCEPTANCE_LEVELS) / _ACCEPTANCE_LEVELS
    update = adaptation.dual_averaging_adaptation(block.target_accept)[1]
    tuned = jnp.where(block.warming, jnp.stack(update(tuning, acceptance)), chain.tuning)
    chain = ChainState(chain.number, state.position, state.logdensity, state.logdensity_grad, tuned)
    return chain, Step(
        z=state.position,
        failed_at=failed_at,
        lp=state.logdensity,
        acceptance_rate=info.acceptance_rate,
        step_size=step_size,
        energy=info.energy,
        n_steps=info.num_integration_steps,
        tree_depth=depth,
        diverging=info.is_divergent,
    )


def _transition(
    sampler: str, key: Array, state: Any, density: Density, step_size: Any, block: Block
) -> tuple[Any, ...]:
    """BlackJAX's next state and its report, the ends of the path, and the depth of its tree."""
    from blackjax.mcmc import hmc, nuts

    method, unit = nuts if sampler == "nuts" else hmc, jnp.ones_like(state.position)
    kernel: Any = method.build_kernel(divergence_threshold=DIVERGENCE)
    if sampler == "nuts":
        state, info = kernel(key, state, density, step_size, unit, MAX_DEPTH)
        ends = (info.trajectory_leftmost_state, info.trajectory_rightmost_state)
        return state, info, ends, info.num_trajectory_expansions
    key, length_key = jax.random.split(key)
    step_size = step_size * jax.random.uniform(length_key, minval=_SHORTEST_PATH, maxval=1.0)
    state, info = kernel(key, state, density, step_size, unit, block.leapfrog_steps)
    return state, info, (info.proposal,), jnp.zeros(())


def _jumps(key: Array, state: Any, density: Density, offsets: Array) -> tuple[Any, Any]:
    """The state after Metropolis moves by some of `offsets`, and the last proposal.

    The proposal is symmetric, as each offset's opposite is one too.
    """

    def jump(key: Array, state: Any) -> tuple[Any, Any]:
        pick, chance = jax.random.uniform(key, (2,))
        z = state.position + offsets[(pick * len(offsets)).astype(int)]
        proposal = type(state)(z, *jax.value_and_grad(density)(z))
        accept = jnp.log(chance) < proposal.logdensity - state.logdensity
        return jax.tree.map(functools.partial(jnp.where, accept), proposal, state), proposal

    if not density.plateaus:
        return jump(key, state)
    both = state, state
    return jax.lax.fori_loop(0, _JUMPS, lambda i, x: jump(jax.random.fold_in(key, i), x[0]), both)
