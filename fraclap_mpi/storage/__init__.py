"""The package's HDF5 files, and safe calls to an unreliable file system."""
