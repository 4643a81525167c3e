"""This package turns a table, a formula and a hypothesis into the summaries of its groups."""
