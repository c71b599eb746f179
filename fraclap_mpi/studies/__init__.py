"""Verification, convergence and scaling studies, and resource plans, built on whole runs."""
