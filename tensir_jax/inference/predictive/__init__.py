"""Posterior predictive paths, forecasts and the check for overdispersion."""
