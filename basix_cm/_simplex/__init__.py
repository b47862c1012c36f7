"""Polynomials, functionals and the dual basis on simplices, in plain NumPy."""
