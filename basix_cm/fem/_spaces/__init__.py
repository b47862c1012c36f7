"""Smooth spaces, and smooth and stock spaces seen as Bernstein polynomials."""
