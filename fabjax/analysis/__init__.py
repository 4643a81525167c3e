"""This package analyses a table: it poses the question, finds the priors and builds the result."""
