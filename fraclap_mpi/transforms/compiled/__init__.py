"""The filters on our own C kernel. `c/` is its source, and `axis` its checked face."""
