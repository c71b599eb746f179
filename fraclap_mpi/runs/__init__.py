"""The case file, the run directory, checkpoints, stopping and resuming."""
