"""Time schemes whose steps follow a tolerance."""
