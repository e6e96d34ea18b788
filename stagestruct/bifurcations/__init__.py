"""Analyses along parameters."""
