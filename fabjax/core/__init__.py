"""One group: its prior, summaries, statistic, null distribution and power."""
