"""Running any pure function: compiling, caching, batches, threads and devices."""
