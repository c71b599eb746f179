"""What the equations share: keys, checked input, results, and the loops of a run."""
