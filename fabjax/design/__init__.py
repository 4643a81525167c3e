"""From a table, a formula and a hypothesis to the summaries of the groups."""
