"""PETSc's own solvers, and the order in which they and the secant scheme take turns."""
