"""VTK's image data, for ParaView and VisIt: XML (.vti) and the legacy format (.vtk).

A complex field has two components.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator

from fraclap_mpi.files.streams import BlockReader, holds_complex, raw_bytes
from fraclap_mpi.grid.mesh import Mesh


def encode_xml(mesh: Mesh, pick: BlockReader) -> Iterator[bytes]:
    (counts, origin, spacing), parts = _geometry(mesh), 1 + holds_complex(mesh, pick)
    extent = " ".join(f"0 {count - 1}" for count in counts)
    yield (
        f"""<?xml version="1.0"?>
<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
 <ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">
  <Piece Extent="{extent}">
   <PointData Scalars="u">
    <DataArray type="Float64" Name="u" NumberOfComponents="{parts}" format="appended" offset="0"/>
   </PointData>
  </Piece>
 </ImageData>
 <AppendedData encoding="raw">
  _""".encode()
        + struct.pack("<Q", 8 * parts * mesh.size)
    )
    yield from raw_bytes(mesh, pick, "<f8" if parts == 1 else "<c16", x_fastest=True)
    yield b"\n </AppendedData>\n</VTKFile>\n"


def encode_legacy(mesh: Mesh, pick: BlockReader) -> Iterator[bytes]:
    (counts, origin, spacing), parts = _geometry(mesh), 1 + holds_complex(mesh, pick)
    yield f"""# vtk DataFile Version 3.0
fraclap-mpi
BINARY
DATASET STRUCTURED_POINTS
DIMENSIONS {" ".join(map(str, counts))}
ORIGIN {origin}
SPACING {spacing}
POINT_DATA {mesh.size}
SCALARS u double {parts}
LOOKUP_TABLE default
""".encode()
    yield from raw_bytes(mesh, pick, ">f8" if parts == 1 else ">c16", x_fastest=True)
    yield b"\n"


def _geometry(mesh: Mesh) -> tuple[tuple[int, ...], str, str]:
    """VTK always has three axes."""
    origin = [*(lower + mesh.h for lower, _ in mesh.box), 0.0, 0.0][:3]
    return (*mesh.shape, 1, 1)[:3], " ".join(map(repr, origin)), " ".join([repr(mesh.h)] * 3)
