"""Coexistence, alternative states and thresholds of food webs with life stages.

Importing this package turns on JAX's 64-bit mode.
"""

import importlib
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

from stagestruct.ecology.consumers import Species, Stage, Structured
from stagestruct.ecology.feeding import Diet
from stagestruct.ecology.maturation import maturation_rate
from stagestruct.ecology.model import Model
from stagestruct.ecology.ode import ode
from stagestruct.ecology.resources import Chemostat, Constant, Logistic, NutrientPool
from stagestruct.ecology.web import web
from stagestruct.maps.regimes import regime_map
from stagestruct.states.attractors import attractors
from stagestruct.states.cycle import Cycle, cycle
from stagestruct.states.drivers import Pulse
from stagestruct.states.equilibrium import Equilibrium, equilibria, equilibrium
from stagestruct.states.failure import SolveError, UnresolvedWarning
from stagestruct.states.invasion import invasion_rate
from stagestruct.states.irregular import Irregular
from stagestruct.states.sensitivity import sensitivity
from stagestruct.states.simulation import Trajectory, simulate

_LATER = {
    "ecology.flows": ("Detritus", "Input", "Harvest", "Ricker"),
    "states.responses": ("responses",),
    "states.basins": ("basins", "Basins"),
    "maps.scan": ("scan",),
    "maps.store": ("open_scan",),
    "maps.sampling": ("sobol",),
    "numerics.cache": ("use_compilation_cache",),
    "bifurcations.threshold": ("threshold", "Threshold"),
    "bifurcations.diagram": ("thresholds", "diagram", "Diagram"),
    "bifurcations.boundaries": ("boundaries", "Boundaries"),
    "bifurcations.nearest": ("nearest_threshold",),
    "bifurcations.press": ("press",),
    "explorer.entry": ("explore",),
}


def __getattr__(name: str) -> Any:
    if name in ("plot", "catalog"):
        return importlib.import_module(f"stagestruct.{name}")
    for module, names in _LATER.items():
        if name in names:
            return getattr(importlib.import_module(f"stagestruct.{module}"), name)
    raise AttributeError(f"module 'stagestruct' has no attribute {name!r}")
