"""Formulas that users write as text, such as "exp(-x^2)", and their round-off."""
