"""A Chebyshev surrogate of the log-likelihood, which users know as the table."""
