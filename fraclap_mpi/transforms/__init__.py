"""One distributed "transform, multiply, transform back" for operator and preconditioner."""
