"""Draws from the corrected lead: sample, measure at the draws, and repeat until they would stay.

Importance weights show how far a new correction would move the draws. So the last draws come from a
lead that later measurements did not change by more than a small share of an sd.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tensir_jax.inference.correction.corrector import Corrector, Lead
from tensir_jax.inference.correction.polynomial import Frame, Polynomial
from tensir_jax.inference.storage import Draws

NOISE = 0.03
"""The accuracy that the sampler's table of the lead aims at, in nats."""
_PROMISE = 0.1
"""A posterior mean is within so many sds of the true one, or there is a warning."""
_SETTLED = 0.06
"""The draws stand if a new correction would move no mean or sd by more than this share of an sd."""
_NOISY = 0.03
"""Points are added until the standard error of that is below this."""
_FIRST_POINTS = 24
"""At each set of draws, and one more for each free number."""
_MOST_POINTS = 500
_MOST_RUNS = 4
_MISFIT = 0.5
"""Nats of scatter around the polynomial, beyond the particles' own, that are worth a warning."""
_ROW_POINTS = 100
"""The draws at which each row's value is computed. There are more if the regression needs them."""


def _positions(corrector: Corrector, draws: Draws) -> np.ndarray:
    """Axes: draw of any chain, entry."""
    count, space = draws.sample_stats["lp"].size, corrector.space
    values = np.hstack([draws.posterior[spec.name].reshape(count, -1) for spec in space.specs])
    return np.clip(space.unconstrain(values), -700, 700)


def _effect(new: Polynomial, old: Polynomial | None, positions: np.ndarray) -> tuple[float, float]:
    """The most that the new correction would move a mean or an sd, and its standard error."""
    logs = new(positions) - (0 if old is None else old(positions))
    weights = np.exp(logs - logs.max())
    z = (positions - positions.mean(axis=0)) / positions.std(axis=0)
    means, squares = (np.average(x, axis=0, weights=weights) for x in (z, z**2))
    widths = np.sqrt(np.maximum(squares - means**2, 0)) - 1
    errors = new.errors(z.T @ new.frame.basis(positions) / len(z))
    return float(np.abs([means, widths]).max()), float(errors.max())


def _rows(corrector: Corrector, frame: Frame, positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Each row's value at each draw, by a regression on some of them, and that one's error."""
    basis, space = frame.basis(positions), corrector.space
    chosen = corrector.rng.permutation(len(positions))[: max(_ROW_POINTS, 2 * basis.shape[1])]
    chosen = np.unique([*chosen, *positions.argmin(axis=0), *positions.argmax(axis=0)])
    params = (space.params(space.constrain(x)) for x in positions[chosen])
    rows = np.array([corrector.gaussian.evaluate(p, gradient=True)[0].pointwise for p in params])
    usable = np.isfinite(rows).all(axis=1)
    chosen, rows = chosen[usable], rows[usable]
    found = basis @ np.linalg.lstsq(basis[chosen], rows)[0]
    misfit = np.sum((found[chosen] - rows) ** 2, axis=0) / max(len(chosen) - basis.shape[1], 1)
    if corrector.correction is not None:
        # Each row gets its mean correction, and an equal share of how the total's varies.
        typical = corrector.points.pointwise[corrector.points.usable].mean(axis=0)
        found += typical + (corrector.correction(positions)[:, None] - typical.sum()) / len(typical)
    return found, float(np.sqrt(misfit.max()))


def _frame(positions: np.ndarray) -> Frame:
    spread = np.atleast_2d(np.cov(positions.T, ddof=0)) + 1e-12 * np.eye(positions.shape[1])
    return Frame.of(positions.mean(axis=0), spread)


def _correct(corrector: Corrector, positions: np.ndarray, best: np.ndarray) -> tuple[float, float]:
    """Measure at some draws, and take the new correction. The result is its `_effect`."""
    frame = _frame(positions)
    if corrector.correction is None:
        corrector.calibrate(frame._replace(centre=best), _some(corrector, positions), _SETTLED)
    corrector.measure(_some(corrector, positions))
    while True:
        new, count = corrector.points.regression(frame), len(corrector.points.usable)
        moved, error = _effect(new, corrector.correction, positions)
        # While the draws are far off, more points are better spent on the next ones.
        if error < max(_NOISY, moved / 5) or count >= _MOST_POINTS:
            corrector.correction = new
            return moved, error
        corrector.measure(_some(corrector, positions, count // 2))


def corrected_draws(corrector: Corrector, draw: Callable[[Lead, int, Any], Draws]) -> Draws:
    """`draw(lead, number of the run, a start or None)` runs the chains."""
    space, draws = corrector.space, draw(corrector.lead(NOISE), 0, None)
    firsts = positions = _positions(corrector, draws)
    moved = error = 0.0
    for run in range(1, _MOST_RUNS + 1) if corrector.particles else ():
        best = positions[np.argmax(draws.sample_stats["lp"])]
        moved, error = _correct(corrector, positions, best)
        if moved < _SETTLED or run == _MOST_RUNS:
            break
        corrector.progress.say(f"Particles move the draws by {moved:.2g} sd, so sampling goes on.")
        draws = draw(corrector.lead(NOISE), run, space.split(space.constrain(best)))
        positions = _positions(corrector, draws)
    corrector.progress.phase("Finding each row's value at the draws")
    rows, row_error = _rows(corrector, _frame(positions), positions)
    attrs = {n: x for n, x in draws.attrs.items() if n != "log_likelihood"}
    attrs["log_likelihood_error"], notes = row_error, list(draws.warnings)
    if (correction := corrector.correction) is not None:
        shift = np.abs(positions.mean(axis=0) - firsts.mean(axis=0)) / positions.std(axis=0)
        misfit = np.sqrt(max(correction.scatter**2 - 2 * corrector.variance, 0))
        attrs |= {
            "correction": float(correction(positions).mean()),
            "correction_shift": float(shift.max()),
            "correction_error": float(np.hypot(moved, 2 * error)),
            "correction_points": len(corrector.points.usable),
        }
        notes += [*corrector.failure_notes(), *_notes(attrs["correction_error"], misfit)]
    attrs["warnings"] = "\n".join(" ".join(note.split()) for note in notes)
    rows = rows.reshape(*draws.sample_stats["lp"].shape, -1)
    return draws._replace(log_likelihood=rows, attrs=attrs, warnings=tuple(notes))


def _some(corrector: Corrector, positions: np.ndarray, count: int = 0) -> np.ndarray:
    return corrector.rng.choice(positions, max(count, _FIRST_POINTS + corrector.space.size))


def _notes(error: float, misfit: float) -> list[str]:
    remedy = " Fix some parameters, or give narrower priors."
    found = {
        f"The particles' correction leaves a posterior mean uncertain by about {error:.2g} sd."
        + remedy: error > _PROMISE,
        f"The particles differ from the corrected approximation by about {misfit:.2g} nats from "
        "draw to draw, so the posterior's shape may be wrong." + remedy: misfit > _MISFIT,
    }
    return [text for text, applies in found.items() if applies]
