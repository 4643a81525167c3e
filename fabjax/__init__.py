"""FAB tests of linear hypotheses in many small groups."""

__version__ = "0.1.0"
