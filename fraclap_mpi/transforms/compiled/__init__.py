"""The engine that uses the C kernel. `c/` holds its source, and `axis` its checked wrapper."""
