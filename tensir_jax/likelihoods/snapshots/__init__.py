"""The likelihood of independent cells: one law for each condition and time serves them all.

`tally.py` counts the cells, `problem.py` is the compiled part, `plan.py` sizes it, and
`likelihood.py` runs it. `bursts.py` reads the network, for a first guess and for a warning.
"""
