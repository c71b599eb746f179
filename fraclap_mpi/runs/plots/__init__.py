"""The pictures that `fraclap plot` draws from run directories."""
