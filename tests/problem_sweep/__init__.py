"""Random small problems, checked against dense solutions. See docs/development/sweep.md."""
