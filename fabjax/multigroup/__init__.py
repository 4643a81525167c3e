"""This package fits the linking model, holds groups out, and tests many groups at once."""
