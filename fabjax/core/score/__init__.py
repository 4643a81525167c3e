"""From a prior to the test statistic, a convex function on the unit ball."""
