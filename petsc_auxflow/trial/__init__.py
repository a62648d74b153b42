"""`auxflow run`: try AuxFlow on a Firedrake or DOLFINx script without changing it."""
