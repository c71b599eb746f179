"""Drift and advection: a first derivative along a given flow, added to the operator."""
