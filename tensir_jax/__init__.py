"""Exact, differentiable likelihoods for continuous-time Markov chains on huge state spaces.

The names in `__init__.pyi` are the public API. They load on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
