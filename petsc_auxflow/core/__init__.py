"""The values that the solver, its methods and the front ends pass to each other."""
