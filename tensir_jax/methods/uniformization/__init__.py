"""The paper's method: exp(tQ)p as a Poisson-weighted series, and its derivative."""
