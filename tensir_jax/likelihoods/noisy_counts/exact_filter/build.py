"""From a problem to the exact filter."""

import dataclasses

from tensir_jax.likelihoods.noisy_counts.exact_filter.likelihood import FilterLikelihood
from tensir_jax.likelihoods.noisy_counts.exact_filter.timed import TimedLikelihood
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.noisy_counts.plan import plan_filter
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.networks.network import kinetics

_LOOSEST = 1e-2
"""The most that `atol` loosens `rtol`."""


def planned(problem: Problem) -> HiddenLikelihood:
    hidden, options = plan_filter(problem), problem.options
    # The error at a row is already that of all the rows up to it, so each series has a share.
    rtol = max(options.rtol, min((options.atol or 0) / len(problem.data) / 10, _LOOSEST))
    hidden = hidden._replace(chain=dataclasses.replace(hidden.chain, rtol=rtol))
    loglik = FilterLikelihood(**hidden._asdict(), options=options).sized_for(options)
    return TimedLikelihood.of(loglik) if kinetics(problem.model).is_timed else loglik
