"""This package runs sweeps, which simulate level and power over a grid of scenarios."""
