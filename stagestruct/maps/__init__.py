"""Analyses of many parameter sets."""
