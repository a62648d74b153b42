"""Whether an iterate is the solution, whether a method still progresses, and why it failed."""
