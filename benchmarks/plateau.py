"""26 small counts under the default priors, whose posterior reaches out to very fast rates."""

import jax

import tensir_jax as tj
from tensir_jax.inference.mcmc.diagnostics import summarize

COUNTS = [10, 7, 6, 11, 15, 13, 15, 14, 14, 13, 12, 8, 10]
COUNTS += [12, 11, 12, 13, 13, 10, 9, 9, 8, 10, 9, 7, 10]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k"), tj.Reaction({"X": -1}, "d * X")])
    loglik = tj.likelihood(model, tj.Series(list(range(len(COUNTS))), {"X": COUNTS}))
    draws = tj.sample(loglik, jax.random.key(0))
    print(min(entry["ess_bulk"] for entry in summarize(draws).values()))
