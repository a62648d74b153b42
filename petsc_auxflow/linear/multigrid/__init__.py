"""The parts of PCLowOrder that need no finite element library."""
