"""The exceptions and the warning that the package raises."""


class TensirError(Exception):
    """Base of every error that tensir-jax raises on purpose."""


class ModelError(TensirError, ValueError):
    """A model, an operator, a parameter set or an option is not valid."""


class DataError(TensirError, ValueError):
    """Data cannot be read, or cannot have come from the model."""


class LimitError(TensirError, ValueError):
    """A job needs more memory, steps or input than a stated limit allows."""


class PrecisionError(TensirError, RuntimeError):
    """JAX's 64-bit mode is off."""


class SolverError(TensirError, RuntimeError):
    """A computation ended with a status other than `Status.OK`."""


class StorageError(TensirError, OSError):
    """A result or a checkpoint cannot be written, or is in the way."""


class TensirWarning(UserWarning):
    """A result needs a second look."""
