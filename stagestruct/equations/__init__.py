"""A model's equations, traced, and the names in them. Knows no solver."""
