"""Likelihoods of many variables, whose rows are computed on tensor trains."""
