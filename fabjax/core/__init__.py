"""One group: priors, summaries, statistics, null distributions and power."""
