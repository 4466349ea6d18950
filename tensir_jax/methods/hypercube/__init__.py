"""Chains of binary variables, in which one variable flips at a time."""
