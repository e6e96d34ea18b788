"""The threshold that lies nearest to a state, in several parameters at once."""

# The manual documents the class under this path.
from stagestruct.bifurcations.nearest.threshold import NearestThreshold, nearest_threshold

__all__ = ["NearestThreshold", "nearest_threshold"]
