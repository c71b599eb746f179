"""Time schemes with fixed steps."""
