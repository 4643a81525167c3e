"""This package turns a prior into the test statistic, a convex function on the unit ball."""
