"""Benchmarks. Each ratio is measured side by side in one run."""
