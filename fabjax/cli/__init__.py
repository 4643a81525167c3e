"""The command line. A command loads JAX only once it runs."""

from fabjax.cli.app import main

__all__ = ["main"]
