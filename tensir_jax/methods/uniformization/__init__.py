"""The paper's method: exp(tQ)p as a Poisson-weighted series, and its derivative.

algorithms   Algorithms 1 and 2, line by line. Start here.
api          the public functions: checks, status and derivatives of every order
arithmetic   the forms in which `entry` keeps its vectors
entry        one entry of exp(tQ), to a relative tolerance
packed       a step on a small box, without its padding
poisson      the weights of the series, and a bound on its tail
scaling      exponents that extend the range of float64
tiled        the same steps, a cache-sized tile at a time
"""
