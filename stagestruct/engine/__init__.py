"""How a batched function is run: compiled, cached, on which device. It alone knows XLA."""
