"""The part of the box where an equation holds, and what holds outside it."""
