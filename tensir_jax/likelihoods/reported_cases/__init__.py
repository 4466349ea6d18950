"""Noisy counts in a population of any size, by the saddle-point filter.

It takes the model and the data in the form of `noisy_counts/`, and solves by `methods/saddle_point/`.
"""
