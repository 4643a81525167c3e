"""Compile and cache pure functions, and run them in batches."""
