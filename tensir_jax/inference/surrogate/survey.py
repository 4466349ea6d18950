"""What `sample` learns of the posterior before its chains start: modes, plateaus, a surrogate."""

import numpy as np

from tensir_jax.inference.mcmc.options import SampleOptions
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.surrogate.chebyshev import SIZES
from tensir_jax.inference.surrogate.plateau import slowed
from tensir_jax.inference.surrogate.ridges import Walker, find_ridges
from tensir_jax.inference.surrogate.slabs import Slabs, surrogate_along
from tensir_jax.inference.surrogate.surrogate import MAX_ERROR, Surrogate, surrogate_around

_TOLERANCES = (MAX_ERROR / 2, MAX_ERROR / 50)
"""At fresh points, for the first surrogate and for the one that follows a failed check."""
_MOST_VALUES = 6000
"""For one surrogate. Building it takes time that grows with the square of this."""
_NATS = 16.0
"""Beyond so many nats below the top lies about 1e-7 of the mass."""
_SPARE_NATS = 4
"""Where values are very slow, the region ends so many nats past log(draws). Exact draws would then
cross a face in 2% of runs at most."""
_USUAL_DRAWS = 4000
"""The draws of a run with the default options."""
_VERY_SLOW = 10
"""Values are very slow if so many take as long as a compilation."""


class Survey:
    """Call `modes`, and then `surrogate` for each attempt at sampling."""

    def __init__(self, posterior: Posterior, options: SampleOptions) -> None:
        self.posterior, self.options, self.evaluate = posterior, options, posterior.evaluate
        self._walks: list[Walker] = []
        self.may_interpolate = not options.exact and posterior.space.size in SIZES

    def modes(self) -> list[Mode]:
        """The modes, heaviest first. The evaluator learns of the plateaus that they lead to."""
        posterior, progress = self.posterior, self.evaluate.progress
        progress.phase("Finding the mode")
        first = posterior.mode(self.options.start)
        if self.evaluate.loglik.traits.noise:
            # Probes far from the data would need the saddle-point filter's finest grids.
            return [first]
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
        return len(self._walks) == 1 and self.may_interpolate

    def surrogate(self, modes: list[Mode], attempt: int) -> Surrogate | Slabs | None:
        """A surrogate if one pays. `attempt` counts those that have failed their check."""
        options, evaluate, progress = self.options, self.evaluate, self.evaluate.progress
        if not self.may_interpolate or attempt >= len(_TOLERANCES):
            return None
        progress.phase("Tabulating the likelihood")
        # An iteration takes about four values, so a failure wastes a quarter at most.
        budget = min(options.chains * (options.warmup + options.draws), _MOST_VALUES)
        aims = _TOLERANCES[attempt], budget, self._nats()
        found = None
        if not evaluate.plateaus:
            found = surrogate_around(self.posterior, modes, *aims)
        elif self.has_one_ridge:
            found = surrogate_along(self.posterior, self._walks[0].ridge(), *aims)
            found = found if found and all(self._covers(found, mode) for mode in modes) else None
        if found is None:
            progress.say("No small table is accurate here, so the exact likelihood is used.")
        return found

    def _nats(self) -> float:
        """How far below its top the log-posterior must be on the region's faces."""
        draws = max(self.options.chains * self.options.draws, _USUAL_DRAWS)
        least = float(np.log(draws)) + _SPARE_NATS
        nats = least if self.evaluate.worth_compiling(_VERY_SLOW) else max(least, _NATS)
        # At its largest step size, plain HMC swings out to twice the energy that it starts with.
        return 2 * nats if self.options.sampler == "hmc" else nats

    def _walk_from(self, mode: Mode) -> None:
        evaluate = self.evaluate
        evaluate.progress.phase("Following the posterior toward fast rates")
        # The cost of an evaluation is judged by the latest one, which must stay a typical one.
        typical = evaluate.latest
        self._walks += find_ridges(self.posterior, mode, self._nats())
        evaluate.latest = typical

    def _covers(self, slabs: Slabs, mode: Mode) -> bool:
        """Whether a mode lies in the slabs, which follow the ridge of one mode only."""
        values = slowed(self.evaluate.plateaus, self.posterior.space.constrain(mode.position))[0]
        return slabs.total(self.evaluate.space, values)[0] > -np.inf
