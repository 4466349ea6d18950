"""Ways to get a problem's number and its gradient. The JAX peers get our matrix-free operator."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from scipy import stats

import tensir_jax as tj
from benchmarks.harness import Row, Skipped, timed
from benchmarks.problems import Part, Problem, problem, rates
from tensir_jax.operators.tensor import flattened, weights_by_shift

TOLERANCE = 1e-10
MEMORY = 8e9
Solver = Callable[[Problem, Part, Any], Any]


def _total(task: Problem, solve: Solver) -> Callable[[Any], Any]:
    parts = task.parts()

    def total(theta: Any) -> Any:
        return sum(jnp.log(jnp.vdot(part.weights, solve(task, part, theta))) for part in parts)

    return total


def _forward(f: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda theta: jax.jacfwd(lambda x: (y := f(x), y), has_aux=True)(theta)[::-1]


def _gamma(task: Problem, part: Part) -> float:
    with jax.ensure_compile_time_eval():
        return task.gamma(part)


def _log_tolerance(task: Problem) -> float:
    """The absolute tolerance that gives our relative one. The peers are told the answer's size."""
    return math.log(TOLERANCE) + task.smallest


def _fixed_loop(task: Problem, part: Part, theta: Any, *, checkpoints: bool = False) -> Any:
    """Uniformization in a `lax.scan` that is just long enough."""
    gamma = _gamma(task, part)
    n = np.arange(int(3 * gamma * part.t) + 300)
    logs = stats.poisson.logpmf(n, gamma * part.t)
    tails = np.logaddexp.accumulate(logs[::-1])[::-1]
    steps = int(np.argmax(tails < _log_tolerance(task) - math.log1p(gamma * part.t))) + 2
    Q = task.operator(theta, part) / gamma

    def step(state: Any, weight: Any) -> Any:
        q, p = state
        return (q + Q @ q, p + weight * q), None

    start = jnp.asarray(part.p0), jnp.zeros(part.p0.shape)
    if not checkpoints:
        return lax.scan(step, start, np.exp(logs[:steps]))[0][1]
    side = math.ceil(math.sqrt(steps))
    stretch = jax.checkpoint(lambda state, w: lax.scan(jax.checkpoint(step), state, w))
    return lax.scan(stretch, start, np.exp(logs[: side * side]).reshape(side, side))[0][1]


def _dense(task: Problem, part: Part, theta: Any) -> Any:
    if part.p0.size > 1100:
        raise Skipped(f"{part.p0.size:,} states are too many for a dense matrix")
    Q = task.operator(theta, part).to_dense()
    return jax.scipy.linalg.expm(part.t * Q) @ part.p0.ravel()


def _diffrax(task: Problem, part: Part, theta: Any) -> Any:
    import diffrax

    control = diffrax.PIDController(
        rtol=TOLERANCE, atol=math.exp(_log_tolerance(task)), pcoeff=0.3, icoeff=0.3
    )
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, p, Q: Q @ p),
        diffrax.Tsit5(),
        0.0,
        part.t,
        1 / _gamma(task, part),
        jnp.asarray(part.p0),
        args=task.operator(theta, part),
        stepsize_controller=control,
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
    ).ys[0]


def _matfree(task: Problem, part: Part, theta: Any) -> Any:
    """Restarted Arnoldi, differentiated by matfree's own adjoint."""
    from matfree import decomp, funm

    restarts = math.ceil(_gamma(task, part) * part.t / 6)
    arnoldi = decomp.hessenberg(min(30, part.p0.size - 1), reortho="none")
    apply = funm.funm_arnoldi(funm.dense_funm_pade_exp(), arnoldi)

    def matvec(p: Any, theta: Any) -> Any:
        return part.t / restarts * (task.operator(theta, part) @ p)

    step = jax.checkpoint(lambda p, _: (apply(matvec, p, theta), None))
    return lax.scan(step, jnp.ravel(part.p0), length=restarts)[0]


def _expm_unif(task: Problem, part: Part, theta: Any) -> Any:
    from expm_unif.expm_unif import expm_unif

    Q, tolerance = task.operator(theta, part), max(math.exp(_log_tolerance(task)), 1e-15)
    return expm_unif(part.t, lambda p: Q @ p, jnp.ravel(part.p0), _gamma(task, part), tolerance)


def _algorithm_2(task: Problem, theta: Any) -> Any:
    (part,), params = task.parts(), rates(theta)
    # Each log-rate's derivative of Q is the generator of its own reaction alone.
    species, constants = task.model.species, task.model.constants
    dQ = [
        tj.Network(species, [reaction], constants).operator({name: params[name]})
        for name, reaction in zip(params, task.model.reactions[::-1], strict=True)
    ]
    result = tj.differentiated_uniformization(dQ[0] + dQ[1], dQ, part.p0, part.t, tol=TOLERANCE)
    mean = jnp.vdot(part.weights, result.p)
    return jnp.log(mean), jnp.tensordot(result.dp, part.weights) / mean


def _scipy(task: Problem) -> Callable[[Any], Any]:
    """`expm_multiply` on the block matrix whose exponential holds the derivatives too."""
    systems = []
    for part in task.parts():
        pieces = [
            _sparse(task, part, name, task.theta[i]) for i, name in enumerate(("alpha", "beta"))
        ]
        Q = pieces[0] + pieces[1]
        blocks = [[Q, None, None], [pieces[0], Q, None], [pieces[1], None, Q]]
        systems.append((part, part.t * scipy.sparse.block_array(blocks, format="csr")))

    def solve(_: Any) -> Any:
        value, gradient = 0.0, np.zeros(2)
        for part, system in systems:
            start = np.pad(part.p0.ravel(), (0, 2 * part.p0.size))
            found = (
                scipy.sparse.linalg.expm_multiply(system, start).reshape(3, -1)
                @ part.weights.ravel()
            )
            value, gradient = value + np.log(found[0]), gradient + found[1:] / found[0]
        return value, gradient

    return solve


def _sparse(task: Problem, part: Part, name: str, log_rate: float) -> Any:
    flat = flattened(
        task.model.operator({"alpha": 0, "beta": 0, name: math.exp(log_rate)}, box=part.box)
    )
    bands = {
        k: np.asarray(w)[max(-k, 0) : len(w) - max(k, 0)]
        for (k,), w in weights_by_shift(flat).items()
    }
    matrix = scipy.sparse.diags_array(list(bands.values()), offsets=list(bands), format="csr")
    matrix.eliminate_zeros()
    return matrix


ROUTES: dict[str, dict[str, Any]] = {
    "auto": {},
    "Laplace": {"method": "laplace"},
    "lattice": {"method": "lattice"},
    "Algorithm 2": {"method": "uniformization"},
    "saddle point": {"atol": 1e-6},
    "saddle point, rtol": {"method": "saddlepoint"},
}
PEERS: dict[str, tuple[Callable[..., Any], Solver] | None] = {
    "scan, forward mode": (_forward, _fixed_loop),
    "scan, reverse mode": (jax.value_and_grad, _fixed_loop),
    "scan, checkpoints": (jax.value_and_grad, functools.partial(_fixed_loop, checkpoints=True)),
    "dense expm": (jax.value_and_grad, _dense),
    "SciPy expm_multiply": None,
    "diffrax": (_forward, _diffrax),
    "matfree": (jax.value_and_grad, _matfree),
    "expm-unif": (_forward, _expm_unif),
}


def measure(contender: str, name: str, smallest: float = 0.0, gradient: bool = True) -> Row:
    """Time one contender. `smallest` is the log of the smallest part of the answer."""
    task = problem(name)._replace(smallest=smallest)
    theta = jnp.asarray(task.theta)
    if contender == "Algorithm 2" and task.data is None:
        row, result = timed(functools.partial(_algorithm_2, task), theta)
    elif contender in ROUTES:
        if task.data is None:
            raise Skipped("gives one entry, not a distribution")
        loglik = tj.likelihood(task.model, task.data, **ROUTES[contender])

        def value(theta: Any, loglik: tj.Likelihood) -> Any:
            return loglik(rates(theta))

        row, result = timed(jax.value_and_grad(value) if gradient else value, theta, loglik)
        result = result if gradient else (result, [])
    elif (peer := PEERS[contender]) is None:
        row, result = timed(_scipy(task), theta, compiled=False)
    else:
        f = peer[0](_total(task, peer[1]))
        if contender == "scan, reverse mode":
            needed = jax.jit(f).lower(theta).compile().memory_analysis().temp_size_in_bytes
            if needed > MEMORY:
                raise Skipped(f"needs {needed / 1e9:.0f} GB")
            jax.clear_caches()
        row, result = timed(f, theta)
    return row | {"result": [float(result[0]), *map(float, result[1])]}


def truth(name: str) -> Row:
    """The answer at a tolerance of 1e-14. The tests hold these routes to independent values."""
    task = problem(name)
    if task.data is None:

        def f(theta: Any) -> Any:
            start = {"S": task.model.population - 3, "I": 3}
            law = tj.transient(task.model, rates(theta), start=start, times=[task.t], tol=1e-14)
            return jnp.log(law.mean("I")[0])

        value, gradient = jax.value_and_grad(f)(task.theta)
        return {"result": [float(value), *map(float, gradient)], "smallest": 0.0}
    loglik = tj.likelihood(task.model, task.data, method="lattice", rtol=1e-14)
    params = {name: float(rate) for name, rate in rates(task.theta).items()}
    solution, slopes = loglik.evaluate(params, gradient=True)
    result = [solution.pointwise.sum(), *(slopes[name] * params[name] for name in params)]
    return {"result": [float(x) for x in result], "smallest": float(solution.pointwise.min())}
