"""`auxflow run`: try AuxFlow on a Firedrake script without changing it."""
