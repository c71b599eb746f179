"""The operator with a no-flux boundary, through which nothing enters or leaves the domain."""
