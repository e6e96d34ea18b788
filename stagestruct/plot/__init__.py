"""A picture for each kind of result. Each function takes it and `ax=None`, and returns the Axes."""

from stagestruct.plot.basins_of_attraction import basins
from stagestruct.plot.bifurcations import boundaries, diagram
from stagestruct.plot.food_web import web
from stagestruct.plot.regimes import regime_map
from stagestruct.plot.runs import trajectory
from stagestruct.plot.sensitivities import sensitivity

__all__ = ["basins", "boundaries", "diagram", "regime_map", "sensitivity", "trajectory", "web"]
