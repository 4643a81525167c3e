"""Null distributions above rank 3, by a fixed lattice rule over the directions of lines."""
