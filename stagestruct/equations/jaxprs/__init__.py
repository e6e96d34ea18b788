"""JAX's programs: comparing them, and translating them into the graph."""
