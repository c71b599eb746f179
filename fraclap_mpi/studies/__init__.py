"""Verification, scaling and pictures. They start or read runs, and take part in none."""
