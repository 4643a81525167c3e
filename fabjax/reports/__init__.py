"""This package turns plain tables and numbers into text, HTML and figures."""
