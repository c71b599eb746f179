"""What a time-dependent run records on its way: diagnostics, and snapshots with their index."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

from fraclap_mpi.files import atomic, hdf5, store
from fraclap_mpi.grid.field import Field
from fraclap_mpi.grid.grid import Grid
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.runs.directory import RunDirectory, step_files, step_name


class Series:
    """Continues a directory's records at a step, dropping what a dead run wrote beyond it."""

    def __init__(self, directory: RunDirectory, grid: Grid, step: int) -> None:
        self._directory, self._grid = directory, grid
        self._times = on_root(grid.comm, lambda: self._trim(step))
        self._has_points = on_root(grid.comm, directory.points.exists)

    def add_row(self, row: Mapping[str, float]) -> None:
        def append() -> None:
            path = self._directory.diagnostics
            with atomic.writing(path), open(path, "a") as file:
                header = "" if file.tell() else ",".join(row) + "\n"
                file.write(header + ",".join(map(repr, row.values())) + "\n")

        with self._grid.timers.phase("io"):
            on_root(self._grid.comm, append)

    def add_snapshot(self, u: Field, attributes: Mapping[str, float]) -> None:
        step, directory = int(attributes["step"]), self._directory
        if step in self._times:
            return
        if not self._has_points:
            store.write_points(directory.points, self._grid)
            self._has_points = True
        on_root(self._grid.comm, lambda: atomic.make_folder(directory.snapshots))
        path = directory.snapshots / step_name(step)
        store.write_fields(path, self._grid, {"u": u.local}, inside=u.inside, attributes=attributes)
        self._times[step] = attributes["time"]
        on_root(self._grid.comm, lambda: self._write_index(self._times))

    def _trim(self, step: int) -> dict[int, float]:
        """Drop the rows from `step` on, and the snapshots after it. Give the others' times."""
        directory, times = self._directory, {}
        with atomic.writing(directory.path):
            if directory.diagnostics.exists():
                with open(directory.diagnostics, "r+b") as file:
                    kept = 0
                    for line in file:
                        first = re.match(rb"\d+", line)  # other lines may be the user's
                        if not line.endswith(b"\n") or (first and int(first[0]) >= step):
                            break
                        kept += len(line)
                    file.truncate(kept if step else 0)
            for number, path in step_files(directory.snapshots).items():
                if number > step:
                    path.unlink()
                elif (time := _time_of(path)) is not None:
                    times[number] = time
        if times or directory.index.exists():
            self._write_index(times)
        return times

    def _write_index(self, times: Mapping[int, float]) -> None:
        atomic.write_text(self._directory.index, _xdmf(self._grid.shape, times))


def _time_of(snapshot: Path) -> float | None:
    try:
        with hdf5.open_file(snapshot) as file:
            return float(file.attrs["time"])
    except (OSError, KeyError):  # a damaged snapshot must not keep the run from resuming
        return None


def _xdmf(shape: tuple[int, ...], times: Mapping[int, float]) -> str:
    """XDMF takes a regular mesh's last index for x, so ours lists every node's position."""
    ndim = max(len(shape), 2)
    nodes = " ".join(map(str, (1, *shape)[-ndim:]))

    def item(dimensions: str, source: str) -> str:
        kind = 'NumberType="Float" Precision="8" Format="HDF"'
        return f'<DataItem Dimensions="{dimensions}" {kind}>{source}</DataItem>'

    points = item(f"{nodes} {ndim}", "points.h5:/points")
    grids = "".join(
        f"""
   <Grid Name="step {step}" GridType="Uniform">
    <Time Value="{time!r}"/>
    <Topology TopologyType="{ndim}DSMesh" Dimensions="{nodes}"/>
    <Geometry GeometryType="{"XYZ"[:ndim]}">{points}</Geometry>
    <Attribute Name="u" Center="Node">{item(nodes, f"snapshots/{step_name(step)}:/u")}</Attribute>
   </Grid>"""
        for step, time in sorted(times.items())
    )
    return f"""<?xml version="1.0"?>
<Xdmf Version="2.0">
 <Domain>
  <Grid Name="u" GridType="Collection" CollectionType="Temporal">{grids}
  </Grid>
 </Domain>
</Xdmf>
"""
