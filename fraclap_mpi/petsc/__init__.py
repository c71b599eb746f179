"""The glue to PETSc: its start, the lifetime of its objects, and shell matrices."""
