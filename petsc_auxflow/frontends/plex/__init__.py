"""The front end for DMPlex and PetscFE, which samples the pointwise functions of a PetscDS."""
