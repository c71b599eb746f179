"""The project's own HDF5 files, and safe calls to an unreliable file system."""
