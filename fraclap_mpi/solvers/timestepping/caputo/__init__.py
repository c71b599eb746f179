"""Time steps for Caputo's derivative of an order β below 1."""
