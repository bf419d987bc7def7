"""What is worked out once and kept in the cache: totals, and the ion index."""
