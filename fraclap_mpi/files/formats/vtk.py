"""Writing VTK's image data, for ParaView and VisIt: XML (.vti) and the legacy format (.vtk).

A complex field has two components.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator

from fraclap_mpi.files.streams import is_complex_field, raw_bytes
from fraclap_mpi.grid.mesh import BlockReader, Mesh


def encode_xml(mesh: Mesh, read_block: BlockReader) -> Iterator[bytes]:
    """Yield a field as the bytes of a .vti file, with the values appended in binary."""
    counts, origin, spacing = _geometry(mesh)
    parts = 2 if is_complex_field(mesh, read_block) else 1
    extent = " ".join(f"0 {count - 1}" for count in counts)
    header = f"""<?xml version="1.0"?>
<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">
 <ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">
  <Piece Extent="{extent}">
   <PointData Scalars="u">
    <DataArray type="Float64" Name="u" NumberOfComponents="{parts}" format="appended" offset="0"/>
   </PointData>
  </Piece>
 </ImageData>
 <AppendedData encoding="raw">
  _"""
    yield header.encode() + struct.pack("<Q", 8 * parts * mesh.size)
    yield from raw_bytes(mesh, read_block, "<f8" if parts == 1 else "<c16", x_fastest=True)
    yield b"\n </AppendedData>\n</VTKFile>\n"


def encode_legacy(mesh: Mesh, read_block: BlockReader) -> Iterator[bytes]:
    """Yield a field as the bytes of a legacy .vtk file, whose values are big-endian."""
    counts, origin, spacing = _geometry(mesh)
    parts = 2 if is_complex_field(mesh, read_block) else 1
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
    yield from raw_bytes(mesh, read_block, ">f8" if parts == 1 else ">c16", x_fastest=True)
    yield b"\n"


def image_geometry(mesh: Mesh) -> tuple[list[int], list[float], list[float]]:
    """Return the node counts, the first node and the spacings, padded to VTK's three axes."""
    origin = [*(lower + mesh.h for lower, _ in mesh.box), 0.0, 0.0][:3]
    return [*mesh.shape, 1, 1][:3], origin, [mesh.h] * 3


def _geometry(mesh: Mesh) -> tuple[list[int], str, str]:
    """Return `image_geometry`, with the origin and the spacings as text."""
    counts, origin, spacing = image_geometry(mesh)
    return counts, " ".join(map(repr, origin)), " ".join(map(repr, spacing))
