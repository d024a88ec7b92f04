"""Seasonal epidemic models in JAX: simulation, a differentiable R0, and fits to case counts."""

from ._core.runtime import configure

configure()

from ._core.checks import Status
from ._data.cases import Cases
from ._dynamics.simulate import Trajectory, simulate
from ._model.flows import Flow, Migration
from ._model.forcings import FourierSeries, Interpolation, Sinusoid, Steps, Switch
from ._model.linear_system import LinearSystem
from ._model.model import Model
from ._model.parameters import parameter
from ._threshold.building_blocks import linearise, monodromy
from ._threshold.floquet import Floquet
from ._threshold.perron import spectral_radius
from ._threshold.reproduction import R0Solution, growth_rate, r0, solve_r0
from . import models
