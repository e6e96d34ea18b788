import jax
jax.config.update("jax_enable_x64", True)
from stagestruct.ecology.consumers import Species, Stage, Structured
from stagestruct.ecology.feeding import Diet
from stagestruct.ecology.maturation import maturation_rate
from stagestruct.ecology.model import Model
from stagestruct.ecology.ode import ode
from stagestruct.ecology.resources import Chemostat, Constant, Logistic, NutrientPool
from stagestruct.ecology.web import web
from stagestruct.states.equilibrium import Equilibrium, equilibria, equilibrium
from stagestruct.states.failure import SolveError, UnresolvedWarning
from stagestruct.states.invasion import invasion_rate
from stagestruct.states.sensitivity import sensitivity
from stagestruct.states.simulation import Trajectory, simulate
from stagestruct.states.drivers import Pulse
from stagestruct.maps.regimes import regime_map
