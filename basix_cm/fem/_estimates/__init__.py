"""Residual estimates of the error, derived from the form."""
