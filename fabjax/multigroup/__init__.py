"""Many groups: fitting the linking model, holding groups out, and testing them all at once."""
