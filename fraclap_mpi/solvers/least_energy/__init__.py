"""The state of least energy of the nonlinear Schrödinger equation, at a given mass."""
