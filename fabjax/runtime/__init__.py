"""This package compiles and caches pure functions, and runs them on threads and devices."""
