"""The language of propensities and observation models: parsing, values and derivatives."""
