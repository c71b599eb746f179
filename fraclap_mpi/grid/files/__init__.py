"""Fields on disk: what users bring, what we store, and pictures."""
