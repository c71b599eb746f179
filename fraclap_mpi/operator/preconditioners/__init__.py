"""Approximate inverses of shift + K, for the discrete operator K."""
