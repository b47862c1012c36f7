"""UFL expressions as stock functions and as pictures."""
