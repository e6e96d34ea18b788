"""Solvers that know no ecology. Batched arrays hold one problem per lane, on the last axis."""
