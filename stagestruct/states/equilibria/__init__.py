"""Equilibria at fixed parameters: all of them with no guess, or one from nearby."""
