"""The nodes of a box, their division among the ranks, and access to other ranks' values."""
