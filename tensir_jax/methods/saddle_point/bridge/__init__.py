"""One transition probability between two states with large counts, at a cost that no count changes.

A *bridge* is the chain held to both states. With K(λ) = log E[exp(λ·(X(t) − x₁))], its probability
is the Fourier integral p = (2π)^(−d) ∫ exp(K(λ + iθ)) dθ, for any real tilt λ. At the saddle point
the integrand is nearly Gaussian, and K is nearly a polynomial of low degree.

1. `path.py` finds the most likely path between the states, its tilt, and the spread around it.
2. `cumulants.py` solves the backward equation for K on a few nodes around that path, at a few real
   tilts. So no loop holds a complex number.
3. `inversion.py` continues K to imaginary tilts as a polynomial, and integrates.
4. `surroundings.py` looks for what those nodes cannot see: a boundary, a kink, a pulse, a
   periodic image or a second path.

`solve.py` joins them, and `chain.py` says what they need to know. `missing.py` sums bridges over
counts that are missing at their ends. Time runs from 0 to 1. Nothing here is a proved bound.
"""
