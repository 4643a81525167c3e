"""Plain tables and numbers in; text, HTML and figures out."""
