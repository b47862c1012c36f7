"""From numbers at quadrature points to PETSc vectors and matrices."""
