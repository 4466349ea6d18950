"""A particle filter that the most likely path guides. It is right on average, even if that errs.

Let φ be the Gaussian approximation of log u, the log-likelihood of the later rows. A guided
particle fires reaction j at the rate a_j f_j, with f_j = exp(φ(x + ν_j) − φ(x)), and carries the
likelihood ratio of its own path. If φ were exact, all weights would be equal. This is a twisted
particle filter (Guarniero, Johansen and Lee 2017).

| File | Its job |
| --- | --- |
| `variates.py` | Random numbers that compile into the kernels that use them. |
| `guide.py` | φ between the knots of the path. |
| `moves.py` | One time step: exact events, a leap, and the noise variables. |
| `island.py` | One independent filter over a series, with its gradient. |
| `estimate.py` | Adds islands and halves the steps until the error estimate is met. |

The last axis of every array here is the particle.
"""
