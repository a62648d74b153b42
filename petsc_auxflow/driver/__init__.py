"""The `auxflow` command, and the cases that it shares with the demo and the benchmarks."""
