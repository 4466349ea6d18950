"""Posterior draws by Hamiltonian Monte Carlo.

`sample` runs the stages in order. `driver` is the host's loop over blocks of iterations, and
`kernel` is the compiled program that runs one block.
"""
