"""Posterior draws by Hamiltonian Monte Carlo."""
