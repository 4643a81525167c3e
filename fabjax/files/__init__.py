"""This package reads and writes users' files."""
