"""A picture for each kind of result. All but `panels` take `ax=None`, and return the Axes."""

from stagestruct.plot.basins_of_attraction import basins
from stagestruct.plot.bifurcations import boundaries, diagram
from stagestruct.plot.food_web import web
from stagestruct.plot.regimes import regime_map
from stagestruct.plot.runs import trajectory
from stagestruct.plot.sensitivities import sensitivity
from stagestruct.plot.side_by_side import panels

__all__ = [
    "basins",
    "boundaries",
    "diagram",
    "panels",
    "regime_map",
    "sensitivity",
    "trajectory",
    "web",
]
