"""Fields to and from disk: what users bring, and what we store."""
