"""The table of methods: which data each takes, what stands in its way, and when it is slow.

`method="auto"`, every refusal, the command line's devices and the table in docs/choosing.md all
come from here. It imports no solver, so that the command line can read it before JAX is loaded.
"""

import enum
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from tensir_jax.util.messages import Message, mention


class Method(enum.IntEnum):
    """The route that computed an interval. `Solution.method` holds these codes."""

    UNIFORMIZATION = 0
    LATTICE = 1
    LAPLACE = 2
    FILTER = 3
    SADDLEPOINT = 4
    SNAPSHOTS = 5
    FUNCTION = 6
    LOW_RANK = 7
    PARTICLES = 8
    GAUSSIAN = 9


class Data(enum.Enum):
    """The kinds of data. Each has a folder here."""

    EXACT_COUNTS = "exact counts"
    NOISY_COUNTS = "noisy counts"
    SNAPSHOTS = "snapshots"
    BINARY_PATTERNS = "tumours and neurons"


class Feature(enum.Enum):
    """What a problem may have, and a method may lack."""

    TIME = "rates that depend on the time"
    SWITCHES = "jumps or kinks in the time"
    COVARIATES = "covariates"
    BREAKS = "breaks"
    MISSING = "missing counts"
    EXACT = "`Exact` observations"
    UNKNOWN_START = "an unknown start"
    STATIONARY_START = "a stationary start"
    MESH = "a mesh"
    BURSTS = "bursts"
    NOISE = "noise variables"


class Solver(NamedTuple):
    """One row of the table."""

    title: str
    module: str
    """Under `likelihoods/`. Its `planned(problem)` gives the likelihood, or raises a `LimitError`
    or a `ModelError` that names the cause and the remedy."""
    names: tuple[str, ...]
    """The values of `method=` that choose it, besides "auto"."""
    data: tuple[Data, ...]
    error: str
    """How it knows its error, for the manual."""
    lacks: Mapping[Feature, str]
    """The features that it cannot take, each with the remedy."""
    is_worth_trying: Callable[[Any], bool] = lambda problem: True
    """False where another row would be quicker on that `Problem`."""
    slow_from: float = math.inf
    """The `Traits.step_cost` above which a later row, which estimates, is preferred given `atol`.
    That row gets this likelihood to fall back on."""


_MANY_SPECIES = 6
"""From so many species on, "auto" takes trains for a job that is too large for a box."""
_SLOW_FILTER = 6.0
"""That of 200,000 states. Up to there the exact filter is about as quick, and compiles sooner."""

_OTHER_METHOD = "Leave out " + mention("method=") + "."
_HOLD_STILL = (
    "It needs constant rates. Leave out " + mention("method=") + ", or hold the rates still "
    "within each interval, with a covariate."
)
_CONSTANT_AND_COMPLETE = {
    Feature.TIME: _HOLD_STILL,
    Feature.MISSING: "The rows depend on each other. " + _OTHER_METHOD,
}
_ONE_DEVICE = {
    Feature.MESH: Message(
        "Leave out mesh=. To use several devices, give the mesh to tj.sample.", "Use one device."
    )
}
_NO_BURSTS = {Feature.BURSTS: "Let a gene switch on and off, as in the telegraph model."}
_NO_NOISE = {
    Feature.NOISE: "Make the variable a constant, or give "
    + mention("observe=")
    + ", for particles."
}
_PLAIN_PATTERNS = {
    Feature.TIME: "Write the model as a tj.Network.",
    **dict.fromkeys([Feature.COVARIATES, Feature.BREAKS], "Fit each group or period apart."),
    **_ONE_DEVICE,
    **_NO_BURSTS,
    **_NO_NOISE,
}


def _is_irregular(problem: Any) -> bool:
    """Whether exact counts need more than one transition probability at constant rates a row."""
    return bool(problem.features & set(_CONSTANT_AND_COMPLETE))


SOLVERS = (
    Solver(
        title="the routes for exact counts",
        module="exact_counts.likelihood",
        names=("uniformization", "lattice", "laplace", "saddlepoint"),
        data=(Data.EXACT_COUNTS,),
        error="proved, or with `atol` estimated",
        lacks=_CONSTANT_AND_COMPLETE | _NO_BURSTS | _NO_NOISE,
    ),
    Solver(
        title="low rank for counts",
        module="exact_counts.trains",
        names=("low-rank",),
        data=(Data.EXACT_COUNTS,),
        error="estimated",
        lacks=_CONSTANT_AND_COMPLETE | _ONE_DEVICE | _NO_BURSTS | _NO_NOISE,
        is_worth_trying=lambda problem: (
            problem.options.method != "auto" or len(problem.model.species) >= _MANY_SPECIES
        ),
    ),
    Solver(
        title="the exact filter",
        module="noisy_counts.exact_filter.build",
        names=("uniformization",),
        data=(Data.EXACT_COUNTS, Data.NOISY_COUNTS),
        error="proved, but estimated with timed rates or a stationary start",
        lacks=_ONE_DEVICE | _NO_BURSTS | _NO_NOISE,
        is_worth_trying=lambda problem: problem.kind is Data.NOISY_COUNTS or _is_irregular(problem),
        slow_from=_SLOW_FILTER,
    ),
    Solver(
        title="the saddle-point bridge",
        module="exact_counts.estimated",
        names=("saddlepoint",),
        data=(Data.EXACT_COUNTS,),
        error="estimated",
        lacks=_NO_BURSTS | _NO_NOISE,
        is_worth_trying=_is_irregular,
    ),
    Solver(
        title="the saddle-point filter",
        module="noisy_counts.saddle_filter.likelihood",
        names=("saddlepoint",),
        data=(Data.NOISY_COUNTS,),
        error="estimated",
        lacks={
            Feature.SWITCHES: (
                "It needs rates that are smooth in the time. Write a jump or a kink at a row as a "
                "covariate, or smooth it with sigmoid."
            ),
            Feature.EXACT: (
                "It needs noisy observations, such as Poisson or NegativeBinomial. If the columns "
                "are the species' counts, leave out " + mention("observe=") + " and the start."
            ),
            Feature.STATIONARY_START: (
                'In place of "stationary", give each species a law of tj.observe, with the mean '
                "and the variance that you expect."
            ),
            **_ONE_DEVICE,
            **_NO_BURSTS,
            **_NO_NOISE,
        },
    ),
    Solver(
        title="guided particles",
        module="noisy_counts.guided.particles",
        names=("particles",),
        data=(Data.EXACT_COUNTS, Data.NOISY_COUNTS),
        error="Monte Carlo, estimated",
        lacks=_NO_BURSTS,
        # They cannot hit exact counts that are too large for the methods above.
        is_worth_trying=lambda problem: (
            problem.options.method != "auto" or problem.kind is Data.NOISY_COUNTS
        ),
    ),
    Solver(
        title="the Gaussian approximation",
        module="noisy_counts.guided.gaussian",
        names=("gaussian",),
        data=(Data.EXACT_COUNTS, Data.NOISY_COUNTS),
        error="not known",
        lacks=_NO_BURSTS | _ONE_DEVICE,
        is_worth_trying=lambda problem: problem.options.method != "auto",
    ),
    Solver(
        title="one box for snapshots",
        module="snapshots.build",
        names=(),
        data=(Data.SNAPSHOTS,),
        error="estimated",
        lacks={
            Feature.BREAKS: (
                "Give no breaks, but write the change into a rate, as in where(t > 30, k1, k0), "
                'and give the network time="t".'
            ),
            **_ONE_DEVICE,
            **_NO_NOISE,
        },
    ),
    Solver(
        title="the hypercube",
        module="binary_patterns.likelihood",
        names=("uniformization", "lattice"),
        data=(Data.BINARY_PATTERNS,),
        error="proved",
        lacks=_PLAIN_PATTERNS,
        # Given `atol`, the next row keeps the hypercube for all tumours but those with many events.
        is_worth_trying=lambda problem: (
            problem.options.method != "auto"
            or problem.options.atol is None
            or problem.model.matrix != "theta"
        ),
    ),
    Solver(
        title="low rank for tumours and neurons",
        module="binary_patterns.trains",
        names=("low-rank",),
        data=(Data.BINARY_PATTERNS,),
        error="estimated",
        lacks=_PLAIN_PATTERNS,
    ),
)
"""In the order in which "auto" tries them. For each kind of data, later rows take larger jobs."""

METHODS = ("auto", *dict.fromkeys(name for solver in SOLVERS for name in solver.names))
"""What `method=` may be."""
