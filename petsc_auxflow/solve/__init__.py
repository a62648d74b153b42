"""One solve: its start, the plan of turns, the loop that runs them, and the verdict."""
