"""Multi-indices, the index sets and their sizes."""
