"""The models that epidemiologists publish: our methods, particle filters and an ODE."""
