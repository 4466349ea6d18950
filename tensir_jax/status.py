"""Status codes, which compiled code returns where it cannot raise."""

import enum

from tensir_jax.util.messages import mention


class Status(enum.IntEnum):
    """How a computation ended. Results hold these codes as integer arrays."""

    OK = 0
    INVALID_RATE = 1
    STEP_LIMIT = 2
    BOUND_NOT_MET = 3
    WINDOW_TOO_SMALL = 4
    MEMORY_LIMIT = 5
    INVALID_INPUT = 6
    NOT_A_GENERATOR = 7
    UNDERFLOW = 8
    TOLERANCE_NOT_MET = 9
    SECOND_PATH = 10
    NO_PATH = 11
    NOT_UNIQUE = 12
    NOT_CONVERGED = 13
    RANK_LIMIT = 14
    STRONG_COUPLING = 15
    NOT_TUNED = 16
    TOO_FEW_PARTICLES = 17
    TOO_MANY_JUMPS = 18

    @classmethod
    def _missing_(cls, value: object) -> "Status | None":
        """Accept a code that is still a JAX scalar."""
        is_scalar = getattr(value, "shape", None) == ()
        return next((status for status in cls if is_scalar and value == status.value), None)

    @property
    def message(self) -> str:
        """The cause and the remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The computation succeeded.",
    Status.INVALID_RATE: (
        "A rate is negative, infinite or NaN. Check the parameters and the rate expressions."
    ),
    Status.STEP_LIMIT: (
        "The rates are so high that the series needs more than max_steps steps. "
        "Check the parameters and the unit of time, or raise " + mention("max_steps") + "."
    ),
    Status.BOUND_NOT_MET: (
        "The Laplace route could not meet its error bound. Use " + mention('method="auto"') + ", "
        "which falls back to the lattice route."
    ),
    Status.WINDOW_TOO_SMALL: (
        "Too much probability left the window of states that was computed. "
        "Outside jit, widen it with loglik = loglik.adapted(params), or give transient a box."
    ),
    Status.MEMORY_LIMIT: (
        "The route that these rates need takes more than max_memory bytes. "
        "Check the parameters, or raise " + mention("max_memory") + "."
    ),
    Status.INVALID_INPUT: (
        "A time is negative or not finite, the start is not finite, gamma is below the largest "
        "exit rate, or an observation model has a parameter outside its range. Check these inputs."
    ),
    Status.UNDERFLOW: (
        "At these parameters the data are impossible, or need states too unlikely for float64. "
        "Check the parameters, the start and the observation model."
    ),
    Status.TOLERANCE_NOT_MET: (
        "The saddle-point method's error estimate is above the tolerance, even on its finest grid. "
        "Check the parameters, raise " + mention("atol") + ", or refine it outside jit with "
        "loglik = loglik.adapted(params)."
    ),
    Status.SECOND_PATH: (
        "Two different paths both explain the data, such as extinction and survival, and the "
        "saddle-point method can follow only one. Check the parameters and the start, or use the "
        "exact route, " + mention('method="uniformization"') + ", if the counts are small enough."
    ),
    Status.NO_PATH: (
        "The search found no most likely path. The data may be impossible at these "
        "parameters, or the rates very fast for the time between rows. Check the parameters and "
        "the start."
    ),
    Status.NOT_UNIQUE: (
        "At these rates the chain has several stationary laws, or it settles in other states than "
        "those that were planned for. Check for rates of zero, or call it outside jit."
    ),
    Status.NOT_CONVERGED: (
        "The error estimate stays above the tolerance. The rates may differ by too many orders of "
        "magnitude for float64. Check the parameters, or loosen the tolerance."
    ),
    Status.RANK_LIMIT: (
        "The low-rank method's error estimate is above the tolerance at the highest rank allowed. "
        "Allow a higher rank, or a larger error."
    ),
    Status.STRONG_COUPLING: (
        "The variables are coupled too strongly or too densely for the low-rank method. "
        "Use fewer variables, sparser couplings, or simulation."
    ),
    Status.NOT_TUNED: (
        "The low-rank method was tuned for other parameters, and misses its tolerance at these. "
        "Outside jit, tune it with loglik = loglik.adapted(params)."
    ),
    Status.TOO_FEW_PARTICLES: (
        "The particles cannot meet the tolerance in a reasonable time. The data may be impossible "
        "or very unlikely at these parameters. Check the parameters and the start, or raise "
        + mention("atol")
        + " or "
        + mention("max_steps")
        + "."
    ),
    Status.TOO_MANY_JUMPS: (
        "The rates have more jumps and pulses in time than there is room for. Outside jit, make "
        "room with loglik = loglik.adapted(params)."
    ),
    Status.NOT_A_GENERATOR: (
        "Q creates probability: its columns must sum to zero or less. If its rows do, pass the "
        "transpose. If Q is a function, check that gamma bounds its exit rates."
    ),
}
