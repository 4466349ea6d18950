"""The constraint transform between unconstrained numbers and parameters, for searches.

A parameter's support is "positive" (log scale), "unit" (logit scale) or "real" (as it is).
"""

from collections.abc import Iterable
from typing import Any

import numpy as np


def constrain(free: Iterable[Any], supports: Iterable[str], xp: Any = np) -> list[Any]:
    """Each parameter's value, from its unconstrained number or array. `xp` is NumPy or JAX's."""
    maps = {"positive": xp.exp, "unit": lambda z: 1 / (1 + xp.exp(-z)), "real": lambda z: z}
    return [maps[support](z) for z, support in zip(free, supports, strict=True)]


def unconstrain(values: Iterable[Any], supports: Iterable[str]) -> np.ndarray:
    """The inverse of `constrain`, on the host. It is not finite for a value outside its support."""
    maps = {"positive": np.log, "unit": lambda p: np.log(p / (1 - p)), "real": lambda x: x}
    return np.array([maps[s](np.float64(x)) for x, s in zip(values, supports, strict=True)])
