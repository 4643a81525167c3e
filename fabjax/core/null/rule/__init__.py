"""Above rank 3, a tail comes from a fixed lattice rule over the directions of lines."""
