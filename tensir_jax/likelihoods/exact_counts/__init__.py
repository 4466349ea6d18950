"""Every species is counted without error. `routes.py` says how an interval is solved."""
