"""Monte Carlo and permutation tests get a p-value by counting random draws."""
