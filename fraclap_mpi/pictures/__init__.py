"""Every figure, in one style. Matplotlib loads only when one is drawn."""
