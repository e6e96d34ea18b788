"""Integration over time: one run with forcing and pulses, or batches of runs."""
