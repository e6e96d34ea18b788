"""Every equilibrium at many parameter sets, in memory or in a store."""
