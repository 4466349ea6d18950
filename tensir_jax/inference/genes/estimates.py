"""From a gene's two maxima to its row of the table: estimates, intervals and a warning.

An interval is Wald's, on the logarithm. That cannot see a limit of the model that fits nearly as
well as the maximum, so instant bursts and Poisson counts are tested by their likelihood.
"""

from typing import Any

import numpy as np

from tensir_jax.inference.genes.search import Maxima
from tensir_jax.inference.optimize.determination import Z95

_QUANTITIES = "burst_size", "burst_frequency", "k_on", "k_off", "k_m", "k_burst", "bursty_size"
COLUMNS = (
    *("cells", "mean", "model"),
    *(f"{name}{end}" for name in _QUANTITIES for end in ("", "_low", "_high")),
    *("loglik_telegraph", "loglik_bursty", "warning"),
)
_AS_GOOD = 1e-4
"""A limit that loses no more nats than this is the maximum."""
_INSIDE = Z95**2 / 2
"""One that loses no more than this lies inside a 95% interval."""
_VAGUE = 3.0
"""A logarithm with a larger standard error gets no ends, which would lie five decades apart."""
_WIDE = 100.0
"""An interval whose ends differ by this factor earns a warning."""
_POISSON = (
    "The counts vary little more than Poisson counts, so the data give no lower bound for the "
    "burst size, and no upper bound for the frequency."
)


def row(counts: np.ndarray, sizes: np.ndarray, found: Maxima) -> dict[str, Any]:
    """`found` is that of one gene."""
    if np.isnan(found.loglik).any():
        return {"warning": "The law has too long a tail to be computed. Look for an outlying cell."}
    bursty, telegraph = found.loglik[0], found.loglik.max()
    ends = _of_bursty(found.position[0], found.hessian[0])
    if (over_poisson := bursty - _poisson(counts, sizes)) < _AS_GOOD:
        ends = {"k_burst": [np.inf, np.nan, np.inf], "bursty_size": [0.0, 0.0, np.nan]}
    elif over_poisson < _INSIDE:
        ends["k_burst"][2], ends["bursty_size"][1] = np.inf, 0.0

    if telegraph - bursty < _AS_GOOD:
        instant = [np.inf, np.nan, np.inf]
        ends |= {"k_on": [ends["k_burst"][0], np.nan, np.nan], "k_off": instant, "k_m": instant}
    else:
        ends |= _of_telegraph(found.position[1], found.hessian[1])
        if telegraph - bursty < _INSIDE:
            ends["k_off"][2] = ends["k_m"][2] = np.inf
            for name, limit in ("k_on", "k_burst"), ("size", "bursty_size"):
                ends[name][1:] = (
                    np.fmin(ends[name][1], ends[limit][1]),
                    np.fmax(ends[name][2], ends[limit][2]),
                )

    # By Akaike's criterion, the telegraph model's third parameter must gain one nat.
    switches = bool(telegraph - bursty > 1)
    ends["burst_frequency"] = ends["k_on" if switches else "k_burst"]
    ends["burst_size"] = ends["size" if switches else "bursty_size"]
    notes = []
    if over_poisson + switches * (telegraph - bursty) < _INSIDE:
        notes.append(_POISSON)
    elif vague := [x for x in ("size", "frequency") if _is_open(ends[f"burst_{x}"])]:
        notes.append(
            f"The data do not tell the burst {' or '.join(vague)} within a factor of {_WIDE:g}."
        )
    if not found.converged.all():
        notes.append("A search did not converge, so its result may not be the maximum.")
    numbers = {
        f"{name}{end}": value
        for name in _QUANTITIES
        for end, value in zip(("", "_low", "_high"), ends[name], strict=True)
    }
    return numbers | {
        "model": "telegraph" if switches else "bursty",
        "loglik_telegraph": telegraph,
        "loglik_bursty": bursty,
        "warning": " ".join(notes),
    }


def _is_open(ends: list[float]) -> bool:
    return not ends[2] < _WIDE * ends[1]


def _poisson(counts: np.ndarray, sizes: np.ndarray) -> float:
    from scipy.special import gammaln

    counts, sizes = counts[~np.isnan(counts)], sizes[~np.isnan(counts)]
    means = sizes * counts.sum() / sizes.sum()
    return float(np.sum(counts * np.log(means) - means - gammaln(counts + 1)))


def _of_bursty(x: np.ndarray, hessian: np.ndarray) -> dict[str, list[float]]:
    logs = {"k_burst": (x[0], [1, 0]), "bursty_size": (x[1] - x[0], [-1, 1])}
    return _intervals(logs, hessian[:2, :2])


def _of_telegraph(x: np.ndarray, hessian: np.ndarray) -> dict[str, list[float]]:
    on, mean, off = x
    # k_m = mean (k_on + k_off) / k_on, and the size of a burst is k_m / k_off.
    making = mean + np.logaddexp(on, off) - on
    off_share = np.exp(off - np.logaddexp(on, off))
    logs = {
        "k_on": (on, [1, 0, 0]),
        "k_off": (off, [0, 0, 1]),
        "k_m": (making, [-off_share, 1, off_share]),
        "size": (making - off, [-off_share, 1, off_share - 1]),
    }
    return _intervals(logs, hessian)


def _intervals(logs: dict[str, Any], hessian: np.ndarray) -> dict[str, list[float]]:
    """Each estimate and its ends, from its logarithm and the gradient of that."""
    curvatures, axes = np.linalg.eigh(-hessian)
    found = {}
    for name, (log, slopes) in logs.items():
        error = np.sqrt(np.sum((np.array(slopes) @ axes) ** 2 / np.maximum(curvatures, 1e-12)))
        half = Z95 * error if error < _VAGUE else np.inf
        found[name] = np.exp([log, log - half, log + half]).tolist()
    return found
