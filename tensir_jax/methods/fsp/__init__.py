"""Finite state projection (FSP; Munsky and Khammash 2006) with sliding windows (Wolf et al. 2010).

The master equation is solved on a box of states whose faces absorb. The mass that the faces take is
exactly the error, so a poor box costs time and never accuracy. A *window* is a box that was placed
around the mass.

    box.py            the box, and its absorbing faces
    margins.py        how far a window reaches past the mass
    kernel.py         uniformization on a box whose shape is data
    weak_rates.py     what a box costs a derivative

Three drivers put these together. Each stands above the files that serve it.

    sliding_jit.py    windows chosen inside compiled code, for the filter
      time_step.py      one step, with the rates computed in the program
      flat_buffer.py    a window of any shape in a buffer of fixed length
    sliding_host.py   windows chosen in NumPy, for `transient`
      step_control.py   the length, the window and the cap of the next step
      host_step.py      one step, with the rates computed in NumPy
    fixed_plan.py     boxes that are known in advance, for `transient` under `jit`
      placement.py      their shapes and places, which the host's windows use too

The two sliding drivers share the kernel and the margins, and differ in what they can afford. The
filter takes many small time steps inside one program, which cannot allocate. `transient` takes a
few large ones, so it pays to choose each with care and to cap its rates. It also compiles nothing
for the model, can be sharded, and needs no cells past a species' limit, which for n binary species
would make 3^n cells of 2^n.

The windows for exact counts are known in advance too: see `likelihoods/exact_counts/box_route.py`.
Boxes that are known in advance have a static shape, so they use the paper's algorithms on a
Kronecker operator in place of `kernel.py`. That is what lets them be sharded, batched and
differentiated by the adjoint.
"""
