"""Searching on the Gaussian approximation, and correcting it by particles.

Particles are right but noisy, and the Gaussian approximation is smooth but wrong. Its error changes
far more slowly with the parameters than the likelihood does. So particles measure that error and
its gradient at some points, and a polynomial is fitted to them. The approximation plus the
polynomial is the *lead*, on which the usual searches and samplers run. New points then test and
improve it.

| File | Its job |
| --- | --- |
| `polynomial.py` | The regression, with its uncertainty. |
| `corrector.py` | The lead, and the measurements. |
| `maximum.py`, `profiles.py`, `posterior.py` | Where to measure, and when to stop. |
| `standby.py` | The particles behind a grid. |
"""
