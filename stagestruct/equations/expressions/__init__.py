"""The expression graph: its operations, its derivatives and what its form shows."""
