"""Verification, convergence, scaling and plans. They start or read runs, and take part in none."""
