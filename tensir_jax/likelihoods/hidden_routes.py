"""Which filter a series with hidden counts gets: the exact one, the saddle-point one, or both."""

import dataclasses

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.likelihoods.noisy_counts.likelihood import FilterLikelihood, HiddenLikelihood
from tensir_jax.likelihoods.options import DEFAULT_ATOL, on_device
from tensir_jax.likelihoods.reported_cases.likelihood import SaddleLikelihood
from tensir_jax.likelihoods.reported_cases.plan import plan_problem
from tensir_jax.likelihoods.timed_rates.likelihood import TimedLikelihood
from tensir_jax.networks.network import kinetics

_QUICK_STATES = 200_000
"""With a buffer of no more states, the exact filter is about as quick, and compiles sooner."""
_LOOSEST = 1e-2


def choose_filter(
    unsized: FilterLikelihood, max_states: int, max_products: int
) -> HiddenLikelihood:
    """Without `atol` it is the exact filter wherever that fits."""
    options, exact, refusal = unsized.options, None, None
    if options.method != "saddlepoint":
        # The exact filter's error at a row is already that of all the rows up to it.
        series = int(unsized.rows.series[-1]) + 1
        rtol = max(options.rtol, min((options.atol or 0) / series / 10, _LOOSEST))
        chain = dataclasses.replace(unsized.chain, rtol=rtol)
        try:
            exact = dataclasses.replace(unsized, chain=chain).sized_for(options)
            if kinetics(exact.model).is_timed:
                exact = TimedLikelihood.of(exact)
        except LimitError as error:
            if options.method != "auto":
                raise
            refusal = error
    if exact is not None and (
        options.method != "auto" or options.atol is None or exact.chain.capacity <= _QUICK_STATES
    ):
        return exact
    data = unsized.intervals, unsized.starts
    try:
        problem, shape = plan_problem(unsized.chain, *data, max_products)
        options = options._replace(atol=options.atol or DEFAULT_ATOL)
        found = SaddleLikelihood(
            *data,
            unsized.rows,
            unsized.pieces,
            problem,
            exact,  # pyright: ignore[reportArgumentType]
            unsized.chain,
            options,
            shape,
            max_states,
        )
        _ = found.rungs  # A grid that is past the limits is refused now, and not at the first call.
    except (LimitError, ModelError) as error:
        if exact is not None:
            return exact
        if refusal is None:
            raise
        raise LimitError(refusal.args[0] + " " + error.args[0]) from None
    return on_device(found)
