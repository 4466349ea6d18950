"""Counts are noisy, or some are hidden: a hidden Markov model, solved by a forward filter."""
