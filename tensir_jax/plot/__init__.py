"""Figures. Each function returns a Matplotlib `Figure`, and leaves pyplot's state alone."""

import lazy_loader

# Matplotlib is slow to import, so it waits for the first figure. `__init__.pyi` has the names.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
