"""Strong conditions: the subspace that they leave free, and their data."""
