"""Continuation of equilibria, and of their bifurcations."""
