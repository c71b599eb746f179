"""What the equations share: base classes, case keys, checked input and results."""
