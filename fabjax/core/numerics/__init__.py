"""This package holds special functions, small matrices, sums and roots, and no statistics."""
