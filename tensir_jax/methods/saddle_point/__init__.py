"""The master equation on a few nodes around the most likely path, at a cost that no count changes.

Let u(x, t) be the likelihood of the later rows, given the counts x at time t. It solves the
backward equation, and is multiplied by the observation density at each row. It is smooth in x on
the scale of the counts' standard deviation. So write u = exp(φ) v, where the *envelope* φ is the
Gaussian approximation of log u around the most likely path, and hold v on a product grid of nodes.
The generator on that grid is again a sum of Kronecker products, of small dense matrices.

`likely_path.py` finds the path, `rivals.py` looks for a second one, `nodes.py` places the nodes,
`frame.py` has the equation on them, `grid.py` steps it, `sweeps.py` runs over the rows, and
`solve.py` estimates the error. `thresholds.py` and `forcing.py` add what that estimate cannot see.
`process.py` says what they need. Nothing here is a proved bound.
"""
