"""One file an equation. `registry` lists them, and `base` holds what they share."""
