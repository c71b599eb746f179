"""The run directory, checkpoints, locks and stopping. It knows no equation."""
