"""Special functions, small matrices, sums and roots. Nothing here is about testing."""
