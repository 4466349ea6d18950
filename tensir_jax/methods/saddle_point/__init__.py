"""The master equation on a few nodes around the most likely path, at a cost that no count changes.

Let u(x, t) be the likelihood of the later rows, given the counts x at time t. It solves the
backward equation, and is multiplied by the observation density at each row. It is smooth in x on
the scale of the counts' standard deviation. So write u = exp(φ) v, where the *envelope* φ is the
Gaussian approximation of log u around the most likely path, and hold v on a product grid of nodes.
The generator on that grid is again a sum of Kronecker products, of small dense matrices.

| File | Its job |
| --- | --- |
| `process.py` | What the method needs to know of a model. |
| `hamiltonian.py`, `links.py` | The equations of the path, and a step of Newton's method. |
| `likely_path.py`, `rivals.py` | Find the path, and look for a second one. |
| `extinction.py` | Weighs the chance that a lineage has died out. |
| `nodes.py`, `frame.py` | Place the nodes, and give the equation on them. |
| `grid.py`, `sweeps.py` | Step it in time, and run over the rows. |
| `solve.py`, `gradient_error.py` | Estimate the errors of the value and of its slopes. |

Nothing here is a proved bound.
"""
