"""Hidden counts in any number of compartments: the Gaussian approximation, and guided particles."""
