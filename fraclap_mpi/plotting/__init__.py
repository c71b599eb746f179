"""Figures of fields and of studies, in one style. Matplotlib loads on first use."""
