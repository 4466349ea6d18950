"""Predicted paths, with the data that they are to be compared with."""

import dataclasses
import numbers
import warnings

import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.series.series import Series
from tensir_jax.util.checks import listed, require_known


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The result of `predict` and `forecast`. All arrays are NumPy's.

    `prediction[name]` gives the paths of a column or, if no column has that name, of a species, a
    noise variable or a derived output.

    Attributes:
        times: The time of each row.
        dates: The date of each row, or None.
        columns: For each column of the data, what would be observed. The axes are (path, time).
        species: For each species, the counts behind those. The axes are (path, time).
        data: The rows that the likelihood holds.
        leaped: Whether the paths come from tau-leaping, and so are approximate.
        noise: Likewise, the paths of each noise variable.
        derived: Likewise, those of each derived output, such as a sum over groups.
        took_off: If only outbreaks that took off were kept, their share of all simulated ones.
    """

    times: np.ndarray
    dates: np.ndarray | None
    columns: dict[str, np.ndarray]
    species: dict[str, np.ndarray]
    data: Series
    leaped: bool = False
    noise: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    derived: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    took_off: float | None = None

    def __getitem__(self, name: str) -> np.ndarray:
        paths = self.derived | self.noise | self.species | self.columns
        require_known([name], paths, "column or species")
        return paths[name]

    def band(self, name: str, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """The low and high ends, at each time, of the central interval that holds `level`.

        A level of 0 gives the median twice. Paths that are NaN are left out.
        """
        if not isinstance(level, numbers.Real) or not 0 <= float(level) <= 1:
            raise ModelError(f"level is a probability, such as 0.9, not {level!r}.")
        tails = [(1 - level) / 2, (1 + level) / 2]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN", RuntimeWarning)
            low, high = np.nanquantile(self[name], tails, axis=0, method="inverted_cdf")
        return low, high

    def __repr__(self) -> str:
        paths = len(next(iter(self.species.values())))
        how = ", by tau-leaping" if self.leaped else ""
        how += "" if self.took_off is None else f", of the {self.took_off:.0%} that took off"
        return f"Prediction({listed(self.columns)}; {paths} paths at {len(self.times)} times{how})"
