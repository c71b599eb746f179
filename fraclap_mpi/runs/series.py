"""What a time-dependent run records on its way: diagnostics, and snapshots with their index."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from fraclap_mpi.fields.field import Field, Grid
from fraclap_mpi.parallel.collective import on_root
from fraclap_mpi.runs.directory import RunDirectory, step_files, step_name
from fraclap_mpi.runs.throttle import Throttle
from fraclap_mpi.runs.xdmf import XdmfIndex
from fraclap_mpi.storage import atomic, field_store, file_system
from fraclap_mpi.storage.safe_reading import DamagedFileError, read_header


class TimeSeries:
    """The writer of diagnostics.csv, the snapshots and their XDMF index, from a given step on.

    Making one drops whatever a killed run wrote beyond that step. Rank 0 keeps the rows and the
    index. All public methods but `add_row` are collective.
    """

    def __init__(
        self, directory: RunDirectory, grid: Grid, step: int, names: Sequence[str], is_complex: bool
    ) -> None:
        self._directory, self._grid = directory, grid
        self._unwritten, self._bytes_written = "", 0  # of diagnostics.csv
        self._throttle = Throttle(least_seconds=0)
        self._is_complex = is_complex  # XDMF cannot show complex values, so |u|² is stored too
        self._index = XdmfIndex(directory, grid, ["density"] if is_complex else names)
        self._snapshot_steps = on_root(grid.comm, lambda: self._truncate(step))

    def add_row(self, row: Mapping[str, float]) -> None:
        """Append a row of diagnostics. On a slow disk it is buffered until `flush_to_disk`."""
        if self._grid.comm.rank > 0:
            return
        if not self._bytes_written and not self._unwritten:
            self._unwritten = ",".join(row) + "\n"
        self._unwritten += ",".join(map(repr, row.values())) + "\n"
        if self._throttle.is_due():
            with self._grid.timers.phase("io"), self._throttle.timing():
                with suppress(file_system.FileSystemError):
                    self._write_rows()

    def flush_to_disk(self) -> None:
        """Sync diagnostics.csv to disk. Call it before a checkpoint, which must not be ahead."""
        path = self._directory.diagnostics

        def write_and_sync() -> None:
            """Write the buffered rows and sync the file, or write it anew if syncing fails."""
            self._write_rows()
            try:
                atomic.sync(path)
            except OSError:
                atomic.write_bytes(path, file_system.read_bytes(path) or b"")

        with self._grid.timers.phase("io"):
            on_root(self._grid.comm, write_and_sync)

    def add_snapshot(self, fields: Mapping[str, Field], attributes: Mapping[str, Any]) -> None:
        """Write a snapshot at the step and time in `attributes`, unless that step has one."""
        step, directory, comm = int(attributes["step"]), self._directory, self._grid.comm
        if step in self._snapshot_steps:
            return
        on_root(comm, lambda: file_system.make_folder(directory.snapshots))
        path = directory.snapshots / step_name(step)
        more = {"density": abs(fields["u"].local) ** 2} if self._is_complex else {}
        field_store.write_unknowns(path, fields, more, attributes=attributes)
        on_root(comm, partial(self._index.add, step, attributes["time"]))

    def _write_rows(self) -> None:
        """Write the buffered rows at the end of diagnostics.csv."""
        if data := self._unwritten.encode():
            file_system.write_at(self._directory.diagnostics, self._bytes_written, data)
            self._bytes_written += len(data)
            self._unwritten = ""

    def _truncate(self, step: int) -> set[int]:
        """Drop the rows from `step` on and the snapshots after it. Return the kept ones' steps."""
        directory, times = self._directory, {}
        # Everything is read before anything is changed, so that a fault in reading loses nothing.
        snapshots = step_files(directory.snapshots)
        rows = file_system.read_bytes(directory.diagnostics)
        for number, path in snapshots.items():
            with suppress(DamagedFileError):  # it must not keep the run from resuming
                if number <= step and (time := read_header(path).time) is not None:
                    times[number] = time
        for line in (rows or b"").splitlines(keepends=True) if step else []:
            row_step = re.match(rb"\d+", line)  # the header and the user's own lines have none
            if not line.endswith(b"\n") or (row_step and int(row_step[0]) >= step):
                break
            self._bytes_written += len(line)
        if rows is not None:
            file_system.write_at(directory.diagnostics, self._bytes_written, b"")
        for number, path in snapshots.items():
            if number > step:
                file_system.remove(path)
        self._index.reset(times)
        return set(times)
