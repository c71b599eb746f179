"""snapshots.xdmf, which shows ParaView the snapshots as a time series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from fraclap_mpi.runs.directory import step_name
from fraclap_mpi.storage import atomic, file_system

_HEADER = """<?xml version="1.0"?>
<Xdmf Version="2.0">
 <Domain>
  <Grid Name="u" GridType="Collection" CollectionType="Temporal">"""
_FOOTER = """
  </Grid>
 </Domain>
</Xdmf>
"""


class XdmfIndex:
    """The writer of snapshots.xdmf.

    Each launch first writes the whole file. After that, an entry overwrites only the closing tags.
    """

    def __init__(self, path: Path, shape: tuple[int, ...], datasets: Sequence[str]) -> None:
        self._path, self._shape, self._datasets = path, shape, datasets
        self._footer_offset: int | None = None  # where the closing tags start

    def rewrite(self, times: Mapping[int, float]) -> None:
        """Write the whole file anew, for the snapshots whose `times` are given by step."""
        body = _HEADER + "".join(self._entry(step, time) for step, time in sorted(times.items()))
        atomic.write_text(self._path, body + _FOOTER)
        self._footer_offset = len(body)

    def add(self, step: int, time: float) -> None:
        """Append the entry of one snapshot."""
        if self._footer_offset is None:
            self.rewrite({step: time})
            return
        entry = self._entry(step, time)
        file_system.write_at(self._path, self._footer_offset, (entry + _FOOTER).encode())
        self._footer_offset += len(entry)

    def _entry(self, step: int, time: float) -> str:
        """Return the XML that describes one snapshot: its time, its mesh and its datasets."""
        # XDMF takes a regular mesh's last index for x, so this mesh lists every node's position.
        ndim = max(len(self._shape), 2)
        nodes = " ".join(map(str, (1, *self._shape)[-ndim:]))

        def data_item(dimensions: str, source: str) -> str:
            """Return the XML that points to an HDF5 dataset of doubles."""
            kind = 'NumberType="Float" Precision="8" Format="HDF"'
            return f'<DataItem Dimensions="{dimensions}" {kind}>{source}</DataItem>'

        points = data_item(f"{nodes} {ndim}", "points.h5:/points")
        fields = "".join(
            f'\n    <Attribute Name="{name}" Center="Node">'
            f"{data_item(nodes, f'snapshots/{step_name(step)}:/{name}')}</Attribute>"
            for name in self._datasets
        )
        return f"""
   <Grid Name="step {step}" GridType="Uniform">
    <Time Value="{time!r}"/>
    <Topology TopologyType="{ndim}DSMesh" Dimensions="{nodes}"/>
    <Geometry GeometryType="{"XYZ"[:ndim]}">{points}</Geometry>{fields}
   </Grid>"""
