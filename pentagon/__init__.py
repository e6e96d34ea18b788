"""The pentagon food web of the lower ocean (Wollrab 2013, chapter 3)."""

from pentagon.models import web

__all__ = ["web"]
