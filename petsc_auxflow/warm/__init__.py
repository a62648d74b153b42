"""Solves that go on from an earlier one, as in a time loop."""
