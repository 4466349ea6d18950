"""The master equation on one box that does not move: stationary laws, and rates that change.

`layout.py` lists a box's states by level and phase, and `generator.py` gives the rates on them.
`bursts.py` spreads the flow of a reaction that makes a geometric number of molecules.
`stationary.py` finds the stationary law, by `elimination.py` or by `iteration.py`, on the states
that `classes.py` picks. `outside.py` looks for modes beyond the box, with the enclosures of
`drift.py`. `stepping.py` carries a law through time, by `radau.py` or by `magnus.py`.
All of it has forward-mode derivatives only, and its errors are estimates.
"""
