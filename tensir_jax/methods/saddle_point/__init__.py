"""The master equation on a few nodes around the most likely path, at a cost that no count changes.

Let u(x, t) be the likelihood of the later rows, given the counts x at time t. It solves the backward
equation, and is multiplied by the observation density at each row. It is smooth in x, on the scale
of the counts' standard deviation. So write u = exp(φ) v, where the *envelope* φ is the Gaussian
approximation of log u around the most likely path, and hold v as a polynomial on a product grid.
The generator on that grid is again a sum of Kronecker products, of small dense matrices.

`likely_path.py` finds the path, `rivals.py` looks for a second one, `nodes.py` places the nodes,
`frame.py` moves them, and `sweeps.py` solves on them and estimates the error. `process.py` says
what they need to know. Nothing here is a proved bound.
"""
