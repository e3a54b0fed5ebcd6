"""Readers of surface files: STL and PLY, as text or binary, and Wavefront OBJ."""

import io
import re
from pathlib import Path

import numpy as np

from firecardiac.errors import InputError
from firecardiac.mesh.io.parsing import TRUNCATED, ByteCursor, numbers, read_bytes
from firecardiac.mesh.io.raw import SIDE_SHAPES, Block, RawMesh, integers


def read_stl(path: Path) -> RawMesh:
    """Read the triangles of an STL file. Each triangle has three points of its own."""
    raw = read_bytes(path)
    # A binary file has 80 bytes of title, 4 of count, and 50 for each triangle.
    cursor = ByteCursor(raw, 80)
    # A binary file may begin with "solid" too, so its length decides.
    is_binary = len(raw) >= 84 and len(raw) == 84 + 50 * cursor.take(1, "u4")[0]
    if is_binary:
        record = [("normal", "f4", (3,)), ("corners", "f4", (3, 3)), ("spare", "u2")]
        points = cursor.take((len(raw) - 84) // 50, record)["corners"].astype(float)
    elif re.search(rb"(?i)endsolid", raw[-1000:]):
        points = numbers(b" ".join(re.findall(rb"(?im)^\s*vertex(.*)", raw)))
    else:
        raise InputError(TRUNCATED)
    return RawMesh(points.reshape(-1, 3), [Block("triangle", np.arange(points.size // 3).reshape(-1, 3))])


def read_obj(path: Path) -> RawMesh:
    """Read the faces of an OBJ file. A face with more than four corners becomes a fan of triangles."""
    points: list[list[bytes]] = []
    faces: dict[int, list[list[int]]] = {3: [], 4: []}
    for line in read_bytes(path).splitlines():
        kind, *words = line.partition(b"#")[0].split() or [b""]
        if kind == b"v":
            points.append(words[:3])
        elif kind == b"f":
            indices = [int(word.partition(b"/")[0]) for word in words]
            # Indices count from 1, or backwards from the latest point if they are negative.
            corners = [index - 1 if index > 0 else len(points) + index for index in indices]
            if len(corners) in faces:
                faces[len(corners)].append(corners)
            else:
                faces[3] += [[corners[0], *pair] for pair in zip(corners[1:], corners[2:])]
    blocks = [
        Block(shape, np.array(faces[size], dtype=int).reshape(-1, size))
        for size, shape in ((3, "triangle"), (4, "quad"))
    ]
    return RawMesh(np.array(points, dtype=float).reshape(-1, 3), blocks)


def read_ply(path: Path) -> RawMesh:
    """Read the faces of a PLY file, with any face property that may be a tag."""
    from trimesh.exchange.ply import load_ply

    try:
        # Ignore textures, which would duplicate points and open an image file.
        content = load_ply(io.BytesIO(read_bytes(path)), fix_texture=False, skip_materials=True)
    except UnboundLocalError:  # how trimesh fails on properties that it does not know
        raise InputError("its header does not list the faces' vertices. Export it again.") from None
    if content.get("faces") is None:
        raise InputError("holds no faces. Save the surface, and not its points alone.")
    faces = integers(np.asarray(content["faces"]))
    element = content["metadata"]["_ply_raw"]["face"]
    if len(faces) < element["length"]:
        raise InputError(TRUNCATED)
    block = Block(SIDE_SHAPES[faces.shape[1]], faces)
    mesh = RawMesh(np.asarray(content["vertices"], dtype=float), [block])
    for name, kind in element["properties"].items():
        if "$LIST" in kind or "," in kind or name in ("red", "green", "blue", "alpha", "flags"):
            continue
        if len(faces) == element["length"]:
            block.data[name] = np.asarray(element["data"][name], dtype=float).ravel()
        else:
            mesh.notes.append(f"left out the property '{name}' of {path.name}; triangulate it first")
    return mesh


def write_obj(path: Path, points: np.ndarray, triangles: np.ndarray) -> Path:
    """Write a triangulated surface as an OBJ file, and return its path."""
    lines = [f"v {x!r} {y!r} {z!r}" for x, y, z in points.tolist()]
    lines += [f"f {a} {b} {c}" for a, b, c in (triangles + 1).tolist()]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
