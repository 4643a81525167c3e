"""Formulas, hypotheses and results."""
