"""Finite state projection (FSP; Munsky and Khammash 2006) with sliding windows (Wolf et al. 2010).

The master equation is solved on a box of states whose faces absorb. The mass that the faces take is
exactly the error, so a poor box costs time and never accuracy. A *window* is a box that was placed
around the mass.

    box.py            the box, and its absorbing faces
    margins.py        how far a window reaches past the mass
    kernel.py         uniformization on a box whose shape is data
    weak_rates.py     what a box costs a derivative

Three drivers put these together.

    sliding_jit.py    windows chosen inside compiled code, for the filter
    sliding_host.py   windows chosen in NumPy, for `transient`
    fixed_plan.py     boxes that are known in advance, for `transient` under `jit`

The windows for exact counts are known in advance too: see `likelihoods/exact_counts/box_route.py`.
Boxes that are known in advance have a static shape, so they use the paper's algorithms on a
Kronecker operator in place of `kernel.py`. That is what lets them be sharded, batched and
differentiated by the adjoint.
"""
