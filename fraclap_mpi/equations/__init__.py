"""The equations, one in each file. `registry` lists them, and `base` holds what they share."""
