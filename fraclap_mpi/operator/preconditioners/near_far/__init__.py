"""A V-cycle for a flow or a no-flux boundary. Its smoother couples only nearest neighbours."""
