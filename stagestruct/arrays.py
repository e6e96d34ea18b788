"""What arrays hold, for annotations; and whether JAX is tracing them.

A batch has one problem in each *lane*, on its last axis. `variables` counts all of a model's, and
`dynamic` those that have an equation. `rows` are those of a table of roots or of runs.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    # Most code returns the kind of array that it was given, which a type checker cannot follow.
    Array: TypeAlias = Any
else:
    Array = jax.Array | np.ndarray

# `numpy` on the host, or `jax.numpy` in code that may be traced.
ArrayModule: TypeAlias = ModuleType

# Each may also be a plain Python number.
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
# A number for each variable or parameter, as an array or as a list.
Scalars: TypeAlias = Sequence[Scalar] | Float[Array, " n"]
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "m n"]

State: TypeAlias = Float[Array, " variables"]
Parameters: TypeAlias = Float[Array, " parameters"]
# A state in the log coordinates of runs and cycles.
Coordinates: TypeAlias = Float[Array, " dynamic"]
PopulationMask: TypeAlias = Bool[Array, " populations"]
DynamicMask: TypeAlias = Bool[Array, " dynamic"]

LaneFloats: TypeAlias = Float[Array, " lanes"]
LaneInts: TypeAlias = Int[Array, " lanes"]
LaneMask: TypeAlias = Bool[Array, " lanes"]
LaneVectors: TypeAlias = Float[Array, "n lanes"]
LaneMatrices: TypeAlias = Float[Array, "m n lanes"]
LaneStates: TypeAlias = Float[Array, "variables lanes"]
LaneParameters: TypeAlias = Float[Array, "parameters lanes"]
LaneCoordinates: TypeAlias = Float[Array, "dynamic lanes"]
LaneVariableMasks: TypeAlias = Bool[Array, "variables lanes"]
LaneDynamicMasks: TypeAlias = Bool[Array, "dynamic lanes"]
# NumPy's linear algebra takes its batch on the first axis.
StackedMatrices: TypeAlias = Float[Array, "lanes m n"]

# Numbers of rows, of runs, or of parameter sets.
Indices: TypeAlias = Int[Array, " rows"]


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
