"""Noisy counts in a population of any size, by the saddle-point filter.

It takes the model and the data as `noisy_counts/` has them, and solves by `methods/saddle_point/`.
"""
