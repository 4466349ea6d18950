from . import datasets, models, observe, plot, priors
from .dynamics.deterministic import least_squares, ode
from .dynamics.gillespie import simulate
from .dynamics.law import Law
from .dynamics.transient import transient
from .errors import (
    DataError,
    LimitError,
    ModelError,
    PrecisionError,
    SolverError,
    StorageError,
    TensirError,
    TensirWarning,
)
from .inference.fitting import Fit, fit
from .inference.prediction import Prediction
from .inference.predictive import forecast, predict
from .inference.sampling import sample
from .inference.storage import load_draws, save_draws
from .likelihoods.base import Likelihood, Method, Solution
from .likelihoods.build import likelihood
from .networks.files import load_model, save_model
from .networks.network import Network
from .networks.reaction import Reaction
from .operators.band import Band
from .operators.tensor import TensorOperator, kron
from .series.reader import read_series
from .series.series import Series
from .solvers.exponential import differentiated_uniformization, uniformization
from .status import Status

__all__ = [
    "Band",
    "DataError",
    "Fit",
    "Law",
    "Likelihood",
    "LimitError",
    "Method",
    "ModelError",
    "Network",
    "PrecisionError",
    "Prediction",
    "Reaction",
    "Series",
    "Solution",
    "SolverError",
    "Status",
    "StorageError",
    "TensirError",
    "TensirWarning",
    "TensorOperator",
    "datasets",
    "differentiated_uniformization",
    "fit",
    "forecast",
    "kron",
    "least_squares",
    "likelihood",
    "load_draws",
    "load_model",
    "models",
    "observe",
    "ode",
    "plot",
    "predict",
    "priors",
    "read_series",
    "sample",
    "save_draws",
    "save_model",
    "simulate",
    "transient",
    "uniformization",
]
