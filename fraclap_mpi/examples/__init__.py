"""The cases that `fraclap example` writes."""
