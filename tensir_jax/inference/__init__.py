"""Priors, fitting, sampling and forecasts."""
