"""This package treats one group: its prior, summaries, statistic, null distribution and power."""
