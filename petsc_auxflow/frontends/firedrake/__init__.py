"""The front end that finds the viscosity in a UFL form and assembles with Firedrake."""
