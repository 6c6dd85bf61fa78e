"""Writes a folder recording as bags with the independent `rosbags` package, and maps each with no flags.

Every bag's trajectory must lie within 2 mm of the folder's, after a rigid fit.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

TOLERANCE_METRES = 0.002
FRAME = "camera_color_optical_frame"
FORMS = ["ros1", "ros1-lz4", "mcap", "mcap-zstd", "sqlite", "sqlite-zstd-file", "sqlite-zstd-message"]


def rows(path: Path) -> list[list[str]]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [line.split() for line in lines if line.strip() and not line.startswith("#")]


def messages(folder: Path, types: Any, ros1: bool) -> Iterator[tuple[str, int, Any]]:
    """The topic, log time and message of everything in the folder, as a RealSense's driver names them."""

    def make(name: str, **fields: Any) -> Any:
        return types[name.replace("/", "/msg/")](**fields)

    def vector(values: list[str]) -> Any:
        return make("geometry_msgs/Vector3", **dict(zip("xyz", map(float, values), strict=True)))

    fx, fy, cx, cy = map(float, rows(folder / "calibration.txt")[0])
    matrices = {
        "d": np.zeros(5),
        "k": np.array([fx, 0, cx, 0, fy, cy, 0, 0, 1]),
        "r": np.eye(3).ravel(),
        "p": np.array([fx, 0, cx, 0, 0, fy, cy, 0, 0, 0, 1, 0]),
    }
    matrices = {name.upper() if ros1 else name: matrix for name, matrix in matrices.items()}
    whole = make("sensor_msgs/RegionOfInterest", x_offset=0, y_offset=0, height=0, width=0, do_rectify=False)
    # Each stream reaches the recorder with its own delay.
    delays = {"imu": 1_000_000, "depth": 30_000_000, "rgb": 55_000_000}
    events = [(int(Decimal(row[0]) * 10**9), kind, row[1:]) for kind in delays for row in rows(folder / f"{kind}.txt")]
    for stamp, kind, values in sorted(events, key=lambda event: event[0] + delays[event[1]]):
        if stamp < 0:
            continue
        time = make("builtin_interfaces/Time", sec=stamp // 10**9, nanosec=stamp % 10**9)
        sequence = {"seq": 0} if ros1 else {}
        header, logged = make("std_msgs/Header", stamp=time, frame_id=FRAME, **sequence), stamp + delays[kind]
        if kind == "imu":
            parts = ["orientation", "angular_velocity", "linear_acceleration"]
            readings = [make("geometry_msgs/Quaternion", x=0, y=0, z=0, w=0), vector(values[:3]), vector(values[3:])]
            fields = dict(zip(parts, readings, strict=True)) | {f"{part}_covariance": np.zeros(9) for part in parts}
            yield "/camera/imu", logged, make("sensor_msgs/Imu", header=header, **fields)
            continue
        image = Image.open(folder / values[0])
        if kind == "depth":
            stream, encoding, pixels = "aligned_depth_to_color", "16UC1", np.rint(np.asarray(image) / 5).astype("<u2")
        else:
            stream, encoding, pixels = "color", "rgb8", np.asarray(image.convert("RGB"))
        common = {"header": header, "height": image.height, "width": image.width}
        layout = {"encoding": encoding, "is_bigendian": 0, "step": pixels.strides[0]}
        data = pixels.view(np.uint8).ravel()
        yield f"/camera/{stream}/image_raw", logged, make("sensor_msgs/Image", data=data, **common, **layout)
        lens = {"distortion_model": "plumb_bob", "binning_x": 0, "binning_y": 0, "roi": whole}
        yield f"/camera/{stream}/camera_info", logged, make("sensor_msgs/CameraInfo", **common, **lens, **matrices)


def write_bag(folder: Path, form: str, path: Path) -> None:
    ros1 = form.startswith("ros1")
    store = get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
    writer: Any
    if ros1:
        writer = rosbag1.Writer(path)
        if form == "ros1-lz4":
            writer.set_compression(rosbag1.Writer.CompressionFormat.LZ4)
    else:
        plugin = rosbag2.StoragePlugin.MCAP if form.startswith("mcap") else rosbag2.StoragePlugin.SQLITE3
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        if "zstd" in form:
            mode = {"zstd": "STORAGE", "file": "FILE", "message": "MESSAGE"}[form.split("-")[-1]]
            writer.set_compression(rosbag2.CompressionMode[mode], rosbag2.CompressionFormat.ZSTD)
    serialise = store.serialize_ros1 if ros1 else store.serialize_cdr
    connections = {}
    with writer:
        for topic, logged, message in messages(folder, store.types, ros1):
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store)
            writer.write(connections[topic], logged, serialise(message, message.__msgtype__))


def positions(voxroam: Path, recording: Path, scratch: Path) -> dict[str, list[float]]:
    """Maps a recording, and gives each frame's position by its timestamp."""
    out, trajectory = scratch / "map", scratch / "trajectory.txt"
    for command in ["map", recording, "--out", out], ["export", out, "--trajectory", trajectory]:
        result = subprocess.run(
            [str(word) for word in [voxroam, *command]], capture_output=True, text=True, check=False
        )
        if result.returncode != 0:
            sys.exit(result.stderr)
    found = {row[0]: [float(value) for value in row[1:4]] for row in rows(trajectory)}
    shutil.rmtree(out)
    trajectory.unlink()
    return found


def error(estimate: dict[str, list[float]], reference: dict[str, list[float]]) -> float:
    """The RMS distance after a rigid fit. Infinite if over 1% of the frames are missing."""
    shared = sorted(estimate.keys() & reference.keys())
    if len(shared) < max(3, 0.99 * len(reference)):
        return float("inf")
    a, b = (np.array([trajectory[time] for time in shared]) for trajectory in (estimate, reference))
    a, b = a - a.mean(0), b - b.mean(0)
    u, _, vt = np.linalg.svd(a.T @ b)
    rotation = u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt
    return float(np.sqrt(((a @ rotation - b) ** 2).sum(1).mean()))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("voxroam", type=Path, help="the program")
    parser.add_argument("folder", type=Path, help="a recording in the ETH3D layout, with calibration.txt")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    arguments = parser.parse_args()
    failed = 0
    with tempfile.TemporaryDirectory() as scratch:
        reference = positions(arguments.voxroam, arguments.folder, Path(scratch))
    for form in arguments.forms:
        with tempfile.TemporaryDirectory() as scratch:
            bag = Path(scratch) / ("flight.bag" if form.startswith("ros1") else "flight")
            write_bag(arguments.folder, form, bag)
            estimate = positions(arguments.voxroam, bag, Path(scratch))
        distance = error(estimate, reference)
        print(
            f"{form}: {len(estimate)} of {len(reference)} frames, {distance * 1e3:.2f} mm from the folder's", flush=True
        )
        failed += not distance <= TOLERANCE_METRES
    print(f"{len(arguments.forms) - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
