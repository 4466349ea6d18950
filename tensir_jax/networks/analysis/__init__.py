"""What a rate does over whole ranges of counts, times and parameters.

Trying a rate at some points shows only what happens there. The methods therefore ask their
questions of its expression tree, by interval arithmetic (Moore 1966). An answer may be "perhaps",
and the method must then take the careful way.

| File | Its job |
| --- | --- |
| `intervals.py` | Encloses the values of a tree, in NumPy or under `jit`. |
| `slopes.py` | Gives its derivative, as a tree. |
| `questions.py` | Whether it is positive, jumps, or is a sum. |
| `resolution.py` | How much of it samples can have missed. |
| `features.py` | Its jumps, kinks and narrow bumps, cell by cell along one name. |
| `feedback.py` | Which counts act back on themselves. |
| `translation.py` | Gives the tree of a rate that is a JAX function. |
"""
