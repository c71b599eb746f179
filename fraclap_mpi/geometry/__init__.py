"""Where exactly a domain ends: shapes, their crossings with the grid, and distances."""
