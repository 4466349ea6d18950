"""A Chebyshev surrogate of the log-likelihood, which users know as the table.

With up to three free entries, a few hundred exact values give a polynomial that is accurate to 1e-6
over the whole posterior, and the chains then run on that. Start at `survey`, which decides.

- `chebyshev`: adaptive sparse interpolation on a cube.
- `region`, `surrogate`: the box that holds the posterior, and the surrogate on it.
- `plateau`, `ridges`, `slabs`: the same for a posterior that reaches out to very fast rates.

A likelihood that is an estimate has another kind of table, for any number of entries. Start at
`scattered`, which builds on `nodes`, `spine` and `regression`.
"""
