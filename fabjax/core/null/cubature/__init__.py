"""At ranks 2 and 3, a tail comes from adaptive quadrature over the directions of rays."""
