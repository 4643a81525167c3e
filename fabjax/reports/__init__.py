"""Text, HTML and figures, made from plain tables and numbers."""
