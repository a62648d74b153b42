"""The front end for plain PETSc: a strain matrix, weights and a law beside the user's residual."""
