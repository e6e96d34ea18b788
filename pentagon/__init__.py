"""The pentagon food web of the lower ocean (Wollrab 2013, chapter 3)."""

from pentagon.models import web
from pentagon.thresholds import named_thresholds

__all__ = ["named_thresholds", "web"]
