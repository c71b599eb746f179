"""Newton's method, for stationary problems and for the implicit part of a time step."""
