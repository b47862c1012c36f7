"""Linear, nonlinear and eigenvalue problems."""
