"""How a batched function is run: interpreted or compiled, and with progress. Alone knows XLA."""
