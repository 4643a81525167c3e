"""Many groups: the linking model, holding out, the procedure and multiplicity."""
