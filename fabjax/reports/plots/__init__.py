"""This package draws figures from plain tables and arrays."""
