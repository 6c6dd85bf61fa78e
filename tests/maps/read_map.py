"""A reader of sound maps, written from docs/map-format.md and sharing no code with voxroam."""

import struct
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zstandard
from scipy.spatial.transform import Rotation


def entries(folder: Path) -> Iterator[tuple[int, bytes]]:
    """Every entry's kind and payload. Raises ValueError at anything unsound, a torn tail included."""
    segments = [path.read_bytes() for path in sorted((folder / "log").glob("*.vxlog"))]
    for number, data in enumerate(segments):
        magic, version, own, identity, _, checksum = struct.unpack_from("<8sIIQQI", data)
        if (magic, own, checksum) != (b"VOXROAM\n", number, zlib.crc32(data[:32])) or version not in (1, 2):
            raise ValueError(f"the header of segment {number}")
        end = struct.unpack_from("<Q", segments[number + 1], 24)[0] if number + 1 < len(segments) else len(data)
        at = 36
        while at < end:
            marker, kind, length, body_sum, head_sum = struct.unpack_from("<3sBIII", data, at)
            payload = data[at + 16 : at + 16 + length]
            head = zlib.crc32(struct.pack("<IQ", number, at) + data[at : at + 12]) ^ (identity & 0xFFFFFFFF)
            if (marker, body_sum, head_sum) != (b"\xf5vx", zlib.crc32(payload), head):
                raise ValueError(f"byte {at} of segment {number}")
            yield kind, payload
            at += 16 + length


def rigid(rotation: Rotation, translation: Any) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation.as_matrix(), translation
    return matrix


class Postcard:
    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, count: int) -> bytes:
        self.at += count
        return self.data[self.at - count : self.at]

    def uint(self) -> int:
        low = self.take(1)[0]
        return low if low < 128 else low - 128 + 128 * self.uint()

    def time(self) -> int:
        value = self.uint()
        return value // 2 if value % 2 == 0 else -(value + 1) // 2

    def f32(self, count: int) -> np.ndarray:
        return np.frombuffer(self.take(4 * count), "<f4").astype(float)

    def f64(self, count: int) -> np.ndarray:
        return np.frombuffer(self.take(8 * count), "<f8").astype(float)

    def blob(self) -> bytes:
        return self.take(self.uint())

    def items(self, item: Callable[[], Any]) -> list[Any]:
        return [item() for _ in range(self.uint())]

    def pose(self) -> np.ndarray:
        return rigid(Rotation.from_quat(self.f64(4)), self.f64(3))

    def anchor(self) -> tuple[int, np.ndarray]:
        return self.uint(), rigid(Rotation.from_rotvec(self.f32(3)), self.f32(3))

    def frame(self) -> tuple[Any, ...]:
        return self.time(), self.uint(), self.anchor(), (self.anchor(), self.f32(1)[0]) if self.uint() else None

    def edge(self) -> tuple[Any, ...]:
        return self.uint(), self.uint(), self.uint(), self.pose(), self.f64(self.uint())

    def closure(self) -> tuple[Any, ...]:
        return self.uint(), self.items(lambda: (self.uint(), self.uint())), self.take(1)


def record(payload: bytes) -> tuple[int, Any]:
    """The record's number and fields. The records of format 2, 13.0 and on, are given the numbers 13 and on."""
    p = Postcard(payload)
    layouts: list[Callable[[], Any]] = [
        lambda: (p.blob(), p.blob(), p.f32(1)),
        lambda: p.items(lambda: (p.uint(), p.uint(), p.pose())),
        lambda: p.items(p.frame),
        p.edge,
        lambda: (p.uint(), p.uint()),
        lambda: (p.uint(), p.uint(), p.take(1)),
        lambda: (p.uint(), p.uint(), p.f64(1 + 4 + 3 + 3 + 6 + 1), p.f64(9 * 7), p.f64(9 * 9)),
        lambda: p.items(lambda: (p.uint(), p.f64(3), p.f64(6))),
        lambda: (p.pose(), p.f64(1), p.f64(3)),
        lambda: (p.time(), p.f32(3)),
        lambda: p.items(p.uint),
        lambda: (p.uint(), [p.uint() for _ in range(16)]),
        p.blob,
        lambda: p.items(lambda: (p.frame(), p.f32(1)[0])),
        p.edge,
        lambda: (p.uint(), p.uint(), p.uint()),
        lambda: [p.uint() for _ in range(30)],
        lambda: p.items(lambda: (p.uint(), p.uint())),
        p.closure,
        lambda: (p.closure(), p.uint(), p.time(), p.time(), dict(p.items(lambda: (p.uint(), p.anchor())))),
        lambda: (p.blob(), p.anchor() if p.uint() else None),
        lambda: (p.pose(), p.f64(6), p.uint(), p.f64(10) if p.uint() else None),
    ]
    number = p.uint()
    if number > 13:
        raise ValueError(f"record {number} is of a newer format")
    if number == 13:
        number += p.uint()
    fields = layouts[number]()
    if p.at != len(payload):
        raise ValueError(f"record {number} is {len(payload)} bytes long, not {p.at}")
    return number, fields


def plane(width: int, height: int, value: Callable[[int], int]) -> np.ndarray:
    """Decodes pixels in order; `value` turns each one's prediction into its value."""
    rows = [[0] * (width + 1)]
    for _ in range(height):
        above, row = rows[-1], [0]
        for x in range(width):
            a, b = row[x], above[x + 1]
            row.append(value(min(max(a + b - above[x], min(a, b)), max(a, b))))
        rows.append(row)
    return np.array(rows)[1:, 1:]


def view(payload: bytes) -> tuple[int, np.ndarray, np.ndarray, np.ndarray | None]:
    """The keyframe's number, its fx fy cx cy, its depth in metres, and its luma."""
    p = Postcard(payload)
    keyframe, _, camera, width, height = p.uint(), p.time(), p.f32(4), p.uint(), p.uint()
    depth, escapes, luma, _ = (zstandard.decompress(part) if (part := p.blob()) else b"" for _ in range(4))
    symbols, escaped, residuals = iter(depth), struct.iter_unpack("<H", escapes), iter(luma)

    def count(guess: int) -> int:
        symbol = next(symbols)
        return (guess + (0 if symbol == 0 else next(escaped)[0] if symbol == 255 else symbol - 128)) % 65536

    metres = plane(width, height, count) * 0.0005 * (np.frombuffer(depth, "u1").reshape(height, width) != 0)
    grey = plane(width, height, lambda guess: (guess + next(residuals)) % 256) if luma else None
    return keyframe, camera, metres, grey


def corrected(frame: tuple[Any, ...], anchors: dict[int, tuple[int, np.ndarray]]) -> tuple[Any, ...]:
    """A frame after a revocation that covers it."""

    def moved(anchor: tuple[int, np.ndarray]) -> tuple[int, np.ndarray]:
        keyframe, offset = anchors.get(anchor[0], (anchor[0], np.eye(4)))
        return keyframe, offset @ anchor[1]

    *head, anchor, blend = frame
    return *head, moved(anchor), blend and (moved(blend[0]), blend[1])


class Map:
    """The main part of a map: its keyframes' poses and stored views, and its trajectory."""

    def __init__(self, folder: Path) -> None:
        session, frames = 0, []
        stored: dict[int, tuple[int, bytes]] = {}
        placed: dict[int, tuple[int, np.ndarray]] = {}
        for kind, payload in entries(folder):
            if kind == 3:
                stored[Postcard(payload).uint()] = session, payload
            elif kind == 1:
                number, fields = record(payload)
                session += number == 0
                if number == 1:
                    placed |= {keyframe: (part, pose) for keyframe, part, pose in fields}
                elif number == 2:
                    frames += [(session, *frame) for frame in fields]
                elif number == 13:
                    frames += [(session, *frame) for frame, _ in fields]
                elif number == 19:
                    (first, _, _), _, start, end, anchors = fields
                    own = stored[first][0]
                    frames = [corrected(f, anchors) if f[0] == own and start <= f[1] <= end else f for f in frames]
        sizes = Counter(part for part, _ in placed.values())
        main = min(sizes, key=lambda part: (-sizes[part], part))
        self.poses = {keyframe: pose for keyframe, (part, pose) in placed.items() if part == main}
        self.views = {keyframe: stored[keyframe][1] for keyframe in self.poses}
        self.trajectory: list[tuple[int, np.ndarray]] = []
        for session, time, _, (keyframe, offset), blend in sorted(frames, key=lambda frame: frame[:2]):
            if keyframe not in self.poses or stored[keyframe][0] > session:
                continue
            pose = self.poses[keyframe] @ offset
            if blend and blend[0][0] in self.poses and stored[blend[0][0]][0] <= session:
                (second, offset), share = blend
                step = np.linalg.inv(pose) @ self.poses[second] @ offset
                turn = Rotation.from_rotvec(share * Rotation.from_matrix(step[:3, :3]).as_rotvec())
                pose = pose @ rigid(turn, share * step[:3, 3])
            self.trajectory.append((time, pose))
