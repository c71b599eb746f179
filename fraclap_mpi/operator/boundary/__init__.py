"""The boundary correction: a diagonal that restores accuracy near the boundary."""
