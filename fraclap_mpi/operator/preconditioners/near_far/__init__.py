"""A V-cycle for operators with a flow or closed walls, whose smoother sees nearest neighbours."""
