"""Null distributions by counting random draws: Monte Carlo and permutations."""
