"""What the values given outside the domain add to the equations inside it."""
