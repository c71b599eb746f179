"""Several stationary equations that their reactions couple, as Newton's method needs them."""
