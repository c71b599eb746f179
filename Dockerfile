# An image for Docker, Podman and Apptainer. docs/how-to/container.md shows its use, and
# `scripts/check-debian --only container DIR` tries these lines without a container engine.
FROM docker.io/library/debian:13

WORKDIR /opt/fraclap-mpi
COPY pyproject.toml setup.py README.md ./
COPY scripts scripts
COPY fraclap_mpi fraclap_mpi
# Python cannot write its byte code later, since Apptainer's images are read-only.
RUN PIP_NO_CACHE_DIR=1 scripts/setup \
    && .venv/bin/python -m compileall -q fraclap_mpi \
    && rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

ENV PATH=/opt/fraclap-mpi/.venv/bin:$PATH LANG=C.UTF-8
# Apptainer mounts the user's home, whose Python packages must not replace the image's.
ENV PYTHONNOUSERSITE=1
# Let Open MPI run as root, which is the default user in Docker and Podman.
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# The build fails here if a library does not work.
RUN fraclap doctor

WORKDIR /work
CMD ["bash"]
