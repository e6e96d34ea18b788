"""Continuation of cycles, of their bifurcations, and of irregular attractors."""
