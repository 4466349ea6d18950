from . import datasets, models, noise, observe, plot, priors
from .dynamics.gillespie import simulate
from .dynamics.law import Law
from .dynamics.ode.api import least_squares, ode
from .dynamics.one_box.api import stationary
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
from .inference.genes.experiment import fit_genes
from .inference.mcmc.sample import sample
from .inference.optimize.fit import Fit, fit
from .inference.optimize.profile import Profile, profile
from .inference.predictive.predict import forecast, predict
from .inference.predictive.prediction import Prediction
from .inference.storage import load_draws, save_draws
from .likelihoods.base import Likelihood
from .likelihoods.build import likelihood
from .likelihoods.methods import Method
from .likelihoods.solution import Solution
from .methods.uniformization.api import differentiated_uniformization, uniformization
from .networks.formats.load import load_model, save_model
from .networks.network import Network
from .networks.parts.strata import stratify
from .networks.reaction import Geometric, Reaction
from .operators.band import Band
from .operators.tensor import TensorOperator, kron
from .operators.train import TensorTrain
from .series.reader.cells import read_snapshots
from .series.reader.read import read_series
from .series.series import Series
from .series.snapshots import Snapshots
from .status import Status

__all__ = [
    "Band",
    "DataError",
    "Fit",
    "Geometric",
    "Law",
    "Likelihood",
    "LimitError",
    "Method",
    "ModelError",
    "Network",
    "PrecisionError",
    "Prediction",
    "Profile",
    "Reaction",
    "Series",
    "Snapshots",
    "Solution",
    "SolverError",
    "Status",
    "StorageError",
    "TensirError",
    "TensirWarning",
    "TensorOperator",
    "TensorTrain",
    "datasets",
    "differentiated_uniformization",
    "fit",
    "fit_genes",
    "forecast",
    "kron",
    "least_squares",
    "likelihood",
    "load_draws",
    "load_model",
    "models",
    "noise",
    "observe",
    "ode",
    "plot",
    "predict",
    "priors",
    "profile",
    "read_series",
    "read_snapshots",
    "sample",
    "save_draws",
    "save_model",
    "simulate",
    "stationary",
    "stratify",
    "transient",
    "uniformization",
]
