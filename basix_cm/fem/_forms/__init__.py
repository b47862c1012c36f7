"""From UFL to numbers at quadrature points."""
