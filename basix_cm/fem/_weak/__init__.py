"""What curved facets need in place of strong conditions and shared DOFs: Nitsche terms."""
