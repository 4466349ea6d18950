"""Laplace's approximation over paths, at a cost that is cubic in the number of axes.

It keeps only the envelope of the saddle-point filter, and has no grid. `search.py` finds the most
likely path with that filter's Newton method, and `value.py` integrates the normal law around it.
Its error is not known. Where counts are small it is too high, since it lets half a case infect.
"""
