"""The reduced system, and the linear, nonlinear and eigenvalue problems on it."""
