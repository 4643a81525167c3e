"""Sweeps, which simulate level and power over a grid of scenarios."""
