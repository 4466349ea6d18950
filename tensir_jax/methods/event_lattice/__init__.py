"""Transition probabilities where two states fix how often each reaction fired."""
