"""Tests that need DOLFINx. `make test-dolfinx` runs them, in an environment of their own."""
