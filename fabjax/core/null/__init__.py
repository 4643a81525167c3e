"""A statistic's null distribution.

`observed.py` turns an observed point into a threshold, and `tail.py` gives the null's mass beyond
it by the route for the group's rank: `line.py` at rank 1, `cubature/` at 2 and 3, and `rule/`
above. Each route finds the edge of the rejection region with `rays.py`, and its derivatives with
`surface.py`. `critical.py` inverts a tail. `counting/` counts random draws instead.
"""
