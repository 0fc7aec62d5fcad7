"""The equations at points, for the mesh and for cubature alike, in any array namespace."""
