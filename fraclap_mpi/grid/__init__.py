"""The nodes of a box, their division among the ranks, and access to other ranks' values.

The public `Grid` and `Field` are in `fields/field.py`, since their methods evaluate expressions,
read and write files, and plot. The code for those jobs needs grids and fields in turn. So that no
import runs in a circle, it takes these base classes, which hold the data:

    Mesh             the box, the spacing and the nodes' coordinates, without MPI
    DistributedMesh  a Mesh, with a communicator and this rank's block of nodes
    Grid             a DistributedMesh, with the one further method `field`

    FieldData        a grid, and this rank's block of values
    Field            a FieldData, with arithmetic, reductions, indexing, `save` and `plot`

A *block* is a rectangular range of nodes, given as one slice for each axis.
"""
