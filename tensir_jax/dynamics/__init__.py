"""What a model does: transient laws, Gillespie paths and the deterministic ODE."""
