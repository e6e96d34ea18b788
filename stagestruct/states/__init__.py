"""Analyses of one parameter set, and the batched searches that they share with maps."""
