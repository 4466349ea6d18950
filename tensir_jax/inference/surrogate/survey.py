"""What `sample` learns of the posterior before its chains start: modes, plateaus and a table."""

import math

from tensir_jax.inference.mcmc.options import Options
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.surrogate.chebyshev import SIZES
from tensir_jax.inference.surrogate.plateau import slowed
from tensir_jax.inference.surrogate.ridges import Walker, find_ridges
from tensir_jax.inference.surrogate.slabs import Slabs, tabulate_ridge
from tensir_jax.inference.surrogate.table import MAX_ERROR, Table, box_depth, tabulate

_TABLE_TOLERANCES = (MAX_ERROR / 2, MAX_ERROR / 50)
"""At fresh points, for the first table and for the one that follows a failed check."""
_MOST_VALUES = 6000
"""For one table. Building it takes time that grows with the square of this."""


class Survey:
    """Call `modes`, and then `table` for each attempt at sampling."""

    def __init__(self, posterior: Posterior, options: Options) -> None:
        self.posterior, self.options, self.evaluate = posterior, options, posterior.evaluate
        self._walks: list[Walker] = []

    def modes(self) -> list[Mode]:
        """The modes, heaviest first. The evaluator learns of the plateaus that they lead to."""
        posterior, progress = self.posterior, self.evaluate.progress
        progress.phase("Finding the mode")
        first = posterior.mode(self.options.start)
        # First, so that the search for other modes does not run along a plateau.
        self._walk_from(first)
        if posterior.space.size not in SIZES:
            return [first]
        progress.phase("Looking for other modes")
        modes = posterior.modes(first)
        for mode in modes:
            if mode is not first:
                self._walk_from(mode)
        return modes

    @property
    def has_one_ridge(self) -> bool:
        """Whether slabs are to be tried. Two plateaus span a region that they cannot cover."""
        return len(self._walks) == 1 and self._may_tabulate

    @property
    def _may_tabulate(self) -> bool:
        return not self.options.exact and self.evaluate.space.size in SIZES

    def table(self, modes: list[Mode], attempt: int) -> Table | Slabs | None:
        """A table if one pays. `attempt` counts those that have failed their check."""
        options, evaluate = self.options, self.evaluate
        if not self._may_tabulate or attempt >= len(_TABLE_TOLERANCES):
            return None
        evaluate.progress.phase("Tabulating the likelihood")
        # An iteration takes about four values, so a table that fails wastes a quarter at most.
        budget = min(options.chains * (options.warmup + options.draws), _MOST_VALUES)
        aims = _TABLE_TOLERANCES[attempt], budget, box_depth(evaluate, options)
        table = None
        if not evaluate.plateaus:
            table = tabulate(self.posterior, modes, *aims)
        elif self.has_one_ridge:
            table = tabulate_ridge(self.posterior, self._walks[0].ridge(), *aims)
        if table is not None and not all(self._covers(table, mode) for mode in modes):
            table = None
        if table is None:
            evaluate.progress.say(
                "No small table is accurate here, so the exact likelihood is used."
            )
        return table

    def _walk_from(self, mode: Mode) -> None:
        evaluate = self.evaluate
        evaluate.progress.phase("Following the posterior toward fast rates")
        # The cost of an evaluation is judged by the latest one, which must stay a typical one.
        typical = evaluate.latest
        self._walks += find_ridges(self.posterior, mode, box_depth(evaluate, self.options))
        evaluate.latest = typical

    def _covers(self, table: Table | Slabs, mode: Mode) -> bool:
        values = slowed(self.evaluate.plateaus, self.posterior.space.natural(mode.position))[0]
        return isinstance(table, Table) or table.total(self.evaluate.space, values)[0] > -math.inf
