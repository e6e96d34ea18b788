"""The stage-structured diamond food web (Wollrab 2013, chapter 2)."""

from diamond.models import stage_structured, unstructured

__all__ = ["stage_structured", "unstructured"]
