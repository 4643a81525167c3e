"""Null distributions at ranks 2 and 3, by adaptive quadrature over the directions of rays."""
