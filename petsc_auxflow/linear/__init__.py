"""The linear solves: when a matrix is kept, how closely to solve, and why a solve has failed."""
