"""The simulators that the benchmarks run, each with its exact information."""
