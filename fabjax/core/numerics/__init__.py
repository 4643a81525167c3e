"""Special functions, small matrices and roots, with no statistics."""
