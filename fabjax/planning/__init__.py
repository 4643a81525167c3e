"""Planning a study from a pilot table, with a sweep of groups that are like its own."""
