"""Reading users' data onto a grid, and saving fields in other programs' formats."""
