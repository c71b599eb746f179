"""The engine that uses FFTW, through mpi4py-fft. It is the fallback, and the tests' reference."""
