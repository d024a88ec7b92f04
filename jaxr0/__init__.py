"""Seasonal epidemic models in JAX: simulation, a differentiable R0, and fits to case counts."""

from ._core.runtime import configure as _configure

_configure()

from ._core.checks import Status
from ._data.cases import Cases
from ._data.reading import read_cases
from ._dynamics.endemic import EndemicState, endemic_state
from ._dynamics.final_size import final_size
from ._dynamics.simulate import Trajectory, simulate
from ._dynamics.stochastic import simulate_stochastic
from ._explore.sweep import sweep
from ._inference.fit import fit
from ._inference.likelihoods import LeastAbsolute, LeastSquares, LogNormal, NegativeBinomial, Normal, Poisson
from ._inference.result import Fit
from ._model.flows import Delay, Flow, Migration
from ._model.forcings import FourierSeries, Interpolation, Sinusoid, Steps, Switch
from ._model.linear_system import LinearSystem
from ._model.matrix_model import MatrixModel
from ._model.model import Model
from ._model.parameters import parameter
from ._model.renewal import Renewal
from ._model.stays import Fixed, Gamma, Stay
from ._threshold.approximations import Discretised, Fourier, TimeAveraged, frozen_time_number
from ._threshold.building_blocks import linearise, monodromy
from ._threshold.control import critical_value
from ._threshold.extinction import extinction_probability, outbreak_probability
from ._threshold.floquet import Floquet
from ._threshold.perron import spectral_radius
from ._threshold.perturbation import Perturbation, perturbation_terms, second_order_r0
from ._threshold.release import plan_release
from ._threshold.reproduction import R0Solution, growth_rate, r0, solve_r0

# isort: split
from . import models, plot  # last, since they are written against the names above

__all__ = [
    "Cases",
    "Delay",
    "Discretised",
    "EndemicState",
    "Fit",
    "Fixed",
    "Floquet",
    "Flow",
    "Fourier",
    "FourierSeries",
    "Gamma",
    "Interpolation",
    "LeastAbsolute",
    "LeastSquares",
    "LinearSystem",
    "LogNormal",
    "MatrixModel",
    "Migration",
    "Model",
    "NegativeBinomial",
    "Normal",
    "Perturbation",
    "Poisson",
    "R0Solution",
    "Renewal",
    "Sinusoid",
    "Status",
    "Stay",
    "Steps",
    "Switch",
    "TimeAveraged",
    "Trajectory",
    "critical_value",
    "endemic_state",
    "extinction_probability",
    "final_size",
    "fit",
    "frozen_time_number",
    "growth_rate",
    "linearise",
    "models",
    "monodromy",
    "outbreak_probability",
    "parameter",
    "perturbation_terms",
    "plan_release",
    "plot",
    "r0",
    "read_cases",
    "second_order_r0",
    "simulate",
    "simulate_stochastic",
    "solve_r0",
    "spectral_radius",
    "sweep",
]
