from .densities import posterior
from .dynamics import moments, paths, regions
from .heat_map import matrix
from .over_time import prediction, series
from .paper import posteriors, timeline

__all__ = [
    "matrix",
    "moments",
    "paths",
    "posterior",
    "posteriors",
    "prediction",
    "regions",
    "series",
    "timeline",
]
