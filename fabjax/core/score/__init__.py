"""From a prior to the test statistic, as a convex function on the unit ball."""
