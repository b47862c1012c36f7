"""DOLFINx, MPI and the mesh, as the other layers need them."""
