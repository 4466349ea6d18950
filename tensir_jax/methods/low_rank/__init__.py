"""The master equation of many variables, with the law itself held as a tensor train.

| Module | Its job |
| --- | --- |
| `chains.py`, `reactions.py` | A model's generator as Kronecker terms |
| `splitting.py` | Steps in time, at a fixed rank |
| `expansion.py` | Room in a train for reactions that change many species |
| `contractions.py` | Sums over all states |
| `entry.py` | One transition probability, with its gradient and an estimate of its error |
| `ordering.py`, `weights.py`, `tuning.py` | The choices that make that estimate small |
| `forecast.py`, `forecast_gradient.py` | The law at several times |
| `uniformization.py` | The paper's algorithms on trains, as a cross-check |

A train of vectors is one array with the axes site, left rank, state and right rank. All sites are
padded to the same rank and the same number of states. At both ends only index 0 of the rank counts.
"""
