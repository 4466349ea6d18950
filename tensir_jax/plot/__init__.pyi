from .cells import bursts, histograms
from .densities import posterior
from .dynamics import moments, paths, regions
from .heat_map import matrix
from .over_time import prediction, series
from .paper import posteriors, timeline
from .profiles import profile

__all__ = [
    "bursts",
    "histograms",
    "matrix",
    "moments",
    "paths",
    "posterior",
    "posteriors",
    "prediction",
    "profile",
    "regions",
    "series",
    "timeline",
]
