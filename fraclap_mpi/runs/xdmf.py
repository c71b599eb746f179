"""snapshots.xdmf, which shows ParaView a run's snapshots as a time series of image data.

XDMF takes the last index of a regular mesh to be x, and a snapshot is indexed [ix, iy, iz]. So each
snapshot gets a *view*: a small HDF5 file whose virtual datasets show its fields with the axes
reversed, without copying them. Listing the nodes' positions instead would make the cells
left-handed, and VTK would find negative volumes.
"""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from fraclap_mpi.files.formats.vtk import image_geometry
from fraclap_mpi.grid.mesh import Mesh
from fraclap_mpi.runs.directory import RunDirectory, step_name
from fraclap_mpi.storage import atomic, file_system, hdf5

# Version 1 describes a curvilinear mesh, whose nodes are listed in points.h5.
FORMAT_VERSION = 2
_HEADER = f"""<?xml version="1.0"?>
<Xdmf Version="2.0">
 <Information Name="format_version" Value="{FORMAT_VERSION}"/>
 <Domain>
  <Grid Name="u" GridType="Collection" CollectionType="Temporal">"""
_FOOTER = """
  </Grid>
 </Domain>
</Xdmf>
"""


class XdmfIndex:
    """The writer of snapshots.xdmf and of the views, for the named datasets. Not collective.

    Each launch first writes the whole index. After that, an entry overwrites only the closing tags.
    """

    def __init__(self, directory: RunDirectory, mesh: Mesh, datasets: Sequence[str]) -> None:
        self._path, self._views = directory.index, directory.views
        self._mesh, self._datasets = mesh, datasets
        self._footer_offset: int | None = None  # where the closing tags start

    def reset(self, times: Mapping[int, float]) -> None:
        """List just the snapshots whose `times` are given by step, and delete the others' views."""
        wanted = {step_name(step): step for step in times}
        present = set(file_system.list_folder(self._views))
        for name in sorted(wanted.keys() - present):
            self._write_view(wanted[name])
        if times or file_system.exists(self._path):
            self._write_index(times)
        for path in (self._views / name for name in present - wanted.keys()):
            if path.match("step-*.h5") or path.match(f".*-*{atomic.PARTIAL_SUFFIX}*"):
                file_system.remove(path)

    def add(self, step: int, time: float) -> None:
        """Write the view of one snapshot, and append its entry."""
        self._write_view(step)
        if self._footer_offset is None:
            self._write_index({step: time})
            return
        entry = self._entry(step, time)
        file_system.write_at(self._path, self._footer_offset, (entry + _FOOTER).encode())
        self._footer_offset += len(entry.encode())

    def _write_index(self, times: Mapping[int, float]) -> None:
        """Write the whole index anew, for the snapshots whose `times` are given by step."""
        body = _HEADER + "".join(self._entry(step, time) for step, time in sorted(times.items()))
        atomic.write_text(self._path, body + _FOOTER)
        self._footer_offset = len(body.encode())

    def _entry(self, step: int, time: float) -> str:
        """Return the XML that describes one snapshot: its time, its mesh and its datasets."""
        # VTK lays XDMF's two-dimensional meshes in the y-z plane, so every mesh has three axes.
        counts, origin, spacing = (" ".join(map(repr, v[::-1])) for v in image_geometry(self._mesh))

        def data_item(dimensions: str, kind: str, content: str) -> str:
            """Return the XML for doubles that stand in the XML itself or in an HDF5 file."""
            numbers = f'NumberType="Float" Precision="8" Format="{kind}"'
            return f'<DataItem Dimensions="{dimensions}" {numbers}>{content}</DataItem>'

        geometry = data_item("3", "XML", origin) + data_item("3", "XML", spacing)
        fields = "".join(
            f'\n    <Attribute Name="{name}" Center="Node">'
            f"{data_item(counts, 'HDF', f'views/{step_name(step)}:/zyx/{name}')}</Attribute>"
            for name in self._datasets
        )
        return f"""
   <Grid Name="step {step}" GridType="Uniform">
    <Time Value="{time!r}"/>
    <Topology TopologyType="3DCoRectMesh" Dimensions="{counts}"/>
    <Geometry GeometryType="ORIGIN_DXDYDZ">{geometry}</Geometry>{fields}
   </Grid>"""

    def _write_view(self, step: int) -> None:
        """Write the view of one snapshot. It is built in memory, where no write can fail."""
        h5py, content = hdf5.load_h5py(), io.BytesIO(self._unlinked_view)
        with h5py.File(content, "r+") as file:
            file["snapshot"] = h5py.ExternalLink(f"../snapshots/{step_name(step)}", "/")
        file_system.make_folder(self._views)
        atomic.write_bytes(self._views / step_name(step), content.getvalue())

    @cached_property
    def _unlinked_view(self) -> bytes:
        """The bytes of a view that lacks only the link "snapshot", and so serves every step."""
        shape, content = self._mesh.shape, io.BytesIO()
        with hdf5.load_h5py().File(content, "w") as file:
            for name in self._datasets:
                _add_reversed(file, name, shape)
        return content.getvalue()


def _add_reversed(file: Any, name: str, shape: tuple[int, ...]) -> None:
    """Add the virtual dataset zyx/`name`, with zyx[iz, iy, ix] = snapshot[ix, iy, iz].

    HDF5 maps selections in C order, so one mapping for each plane moves the first axis to another
    place. In 3D that is done twice, by way of yzx/`name`. Missing axes have length 1.
    """
    h5py = hdf5.load_h5py()
    nx, ny, nz = (*shape, 1, 1)[:3]
    source = h5py.VirtualSource(".", f"snapshot/{name}", shape)

    def stack(group: str, planes: Any, stacked_shape: tuple[int, ...], axis: int) -> Any:
        """Add a dataset that stacks an array's planes along `axis`, and return it as a source."""
        layout = h5py.VirtualLayout(stacked_shape, "f8")
        if len(planes.shape) == 1:
            layout[...] = planes
        else:
            for index in range(planes.shape[0]):
                layout[(slice(None),) * axis + (index,)] = planes[index]
        # NaN is what readers get if the snapshot has been deleted.
        file.require_group(group).create_virtual_dataset(name, layout, fillvalue=np.nan)
        return h5py.VirtualSource(".", f"{group}/{name}", stacked_shape)

    if len(shape) == 3:
        stack("zyx", stack("yzx", source, (ny, nz, nx), axis=2), (nz, ny, nx), axis=1)
    else:
        stack("zyx", source, (1, ny, nx), axis=2)
