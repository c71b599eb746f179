"""The public `Grid` and `Field`, and everything that a user may give in place of a field."""
