"""The functions that take tables, and their results.

A p-value starts in `table_functions`. `questions` reduces the table to summaries, `prior_sources`
gives each group its prior, and `result_numbers` has `pvalues` run the tests.
"""
