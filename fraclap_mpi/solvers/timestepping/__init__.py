"""Time schemes, and the choice of their steps."""
