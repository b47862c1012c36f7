"""Operators, factorisations, the preconditioner and the steps of Newton's method."""
