"""What the benchmark and the checks share: processes, test data, nginx and clusters."""
