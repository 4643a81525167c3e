"""Figures, drawn from plain tables and arrays."""
