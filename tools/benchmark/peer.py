"""Runs one peer, in a process of its own: peer.py NAME RECORDING FOLDER. It leaves FOLDER/figures.json.

CPU time runs from the first frame to the last, decoding included; a peer's start-up is not held against it.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
from dataset import DEPTH_SCALE, Dataset, Shot

VOXEL, RANGE, TRUNCATION = 0.02, 4.0, 4.0


def play(data: Dataset, paced: bool, take: Callable[[Shot, np.ndarray, np.ndarray], object]) -> dict[str, float]:
    started, used, calls = time.monotonic(), time.process_time(), []
    decoding = 0.0
    for shot in data.shots:
        if paced:
            time.sleep(max(started + shot.time - data.shots[0].time - time.monotonic(), 0))
        forms = (cv2.IMREAD_GRAYSCALE,) * 2 if data.baseline else (cv2.IMREAD_COLOR, cv2.IMREAD_UNCHANGED)
        before = time.thread_time()
        colour, depth = cv2.imread(str(shot.colour), forms[0]), cv2.imread(str(shot.depth), forms[1])
        decoding += time.thread_time() - before
        called = time.monotonic()
        take(shot, colour, depth)
        calls.append(1000 * (time.monotonic() - called))
    cpu = 1000 * (time.process_time() - used) / len(calls)
    latency = {"median ms": float(np.median(calls)), "p99 ms": float(np.percentile(calls, 99))}
    return {"CPU ms": cpu, "decoding ms": 1000 * decoding / len(calls)} | latency


def write_vocabulary(data: Dataset, file: Path) -> None:
    """ORB-SLAM3's wheel has no vocabulary. This one is a tree of randomly drawn descriptors from the recording."""
    detector, random = cv2.ORB_create(1000), np.random.default_rng(1)
    shots = data.shots[:: max(len(data.shots) // 150, 1)]
    images = (detector.detectAndCompute(cv2.imread(str(s.colour), cv2.IMREAD_GRAYSCALE), None)[1] for s in shots)
    everything = np.unique(np.concatenate([found for found in images if found is not None]), axis=0)
    nodes = ["10 6 0 0"]

    def grow(parent: int, members: np.ndarray, levels_left: int) -> None:
        seeds = random.permutation(members)[:10]
        owners = np.argmin([np.bitwise_count(members ^ seed).sum(axis=1) for seed in seeds], axis=0)
        for number, seed in enumerate(seeds):
            own = members[owners == number]
            is_word = levels_left == 1 or len(own) == 1
            rarity = max(np.log(len(shots) / len(own)), 0.1) * is_word
            nodes.append(" ".join(map(str, [parent, int(is_word), *seed.tolist(), rarity])))
            if not is_word:
                grow(len(nodes) - 1, own, levels_left - 1)

    grow(0, everything, 6)
    file.write_text("\n".join(nodes))


def orbslam3(data: Dataset, folder: Path) -> dict[str, float]:
    import pyorbslam3

    height, width = cv2.imread(str(data.shots[0].depth)).shape[:2]
    rate = round((len(data.shots) - 1) / (data.shots[-1].time - data.shots[0].time))
    sizes = ["KeyFrameSize", "KeyFrameLineWidth", "GraphLineWidth", "PointSize", "CameraSize", "CameraLineWidth"]
    # The values of ORB-SLAM3's own example for TUM's recordings. It insists on the viewer's, unused.
    tables: dict[str, dict] = {
        "File": {"version": "1.0"},
        "Camera": {"type": "PinHole", "width": width, "height": height, "fps": rate, "RGB": 0},
        "Camera1": dict(zip(["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3"], data.camera(), strict=True)),
        "Stereo": {"ThDepth": 40.0, "b": 0.07732},
        "RGBD": {"DepthMapFactor": DEPTH_SCALE},
        "ORBextractor": {"nFeatures": 1000, "scaleFactor": 1.2, "nLevels": 8, "iniThFAST": 20, "minThFAST": 7},
        "Viewer": dict.fromkeys([*sizes, "ViewpointX", "ViewpointY", "ViewpointZ", "ViewpointF"], 1.0),
    }
    if data.baseline:
        # It crashes on a rectified pair in the newer form of settings, so the older form is used.
        tables["Camera"] |= tables.pop("Camera1") | {"bf": data.baseline * data.camera()[0], "fps": float(rate)}
        del tables["File"]
        # As in its examples for KITTI, whose images are that wide, and for EuRoC.
        tables["ORBextractor"]["nFeatures"] = 2000 if width > 1000 else 1200
    lines = [f"{table}.{key}: {json.dumps(value)}" for table, keys in tables.items() for key, value in keys.items()]
    (folder / "orb.yaml").write_text("\n".join(["%YAML:1.0", *lines, "ThDepth: 40.0", ""]))
    write_vocabulary(data, folder / "words.txt")
    sensor = pyorbslam3.Sensor.STEREO if data.baseline else pyorbslam3.Sensor.RGBD
    system = pyorbslam3.Slam(folder / "words.txt", folder / "orb.yaml", sensor)
    track = system.track_stereo if data.baseline else system.track_rgbd
    figures = play(data, True, lambda shot, colour, depth: track(colour, depth, shot.time))
    system.shutdown()
    # This writer gives the largest map alone, as voxroam does, with times in nanoseconds.
    system.save_trajectory_euroc(str(folder / "path.txt"))
    KEPT.append(system)
    return figures | data.score(np.loadtxt(folder / "path.txt")[:, :4] / [1e9, 1, 1, 1])


def open3d(data: Dataset, tracks: bool) -> dict[str, float]:
    from open3d import core, t

    fx, fy, cx, cy = data.camera()[:4]
    camera, cpu = core.Tensor([[fx, 0, cx], [0, fy, cy], [0, 0, 1]]), core.Device("CPU:0")
    size = cv2.imread(str(data.shots[0].depth)).shape[:2]
    model = t.pipelines.slam.Model(VOXEL, 16 if tracks else 8, 10000, core.Tensor(np.eye(4)), cpu)
    seen, expected = t.pipelines.slam.Frame(*size, camera, cpu), t.pipelines.slam.Frame(*size, camera, cpu)
    path: list[list[float]] = []

    def take(shot: Shot, colour: np.ndarray, depth: np.ndarray) -> None:
        seen.set_data_from_image("color", t.geometry.Image(cv2.cvtColor(colour, cv2.COLOR_BGR2RGB)))
        seen.set_data_from_image("depth", t.geometry.Image(depth))
        pose = model.get_current_frame_pose() if tracks else core.Tensor(data.true_pose(shot.time))
        try:
            if tracks and path:
                pose = pose @ model.track_frame_to_model(seen, expected, DEPTH_SCALE, RANGE, 0.07).transformation
            model.update_frame_pose(len(path), pose)
            model.integrate(seen, DEPTH_SCALE, RANGE, TRUNCATION)
        except RuntimeError:  # It lost the frame, or the frame has no depth.
            return
        if tracks:
            model.synthesize_model_frame(expected, DEPTH_SCALE, 0.1, RANGE, TRUNCATION, False)
        path.append([shot.time, *pose.numpy()[:3, 3]])

    figures = play(data, False, take)
    return figures | data.score(np.array(path)) if tracks else figures


# ORB-SLAM3's destructor can crash, so it is never run.
KEPT: list[object] = []


def main() -> None:
    name, data, folder = sys.argv[1], Dataset(Path(sys.argv[2])), Path(sys.argv[3])
    cv2.setNumThreads(1)
    figures = orbslam3(data, folder) if name == "orbslam3" else open3d(data, tracks=name == "open3d")
    (folder / "figures.json").write_text(json.dumps(figures))
    os._exit(0)


if __name__ == "__main__":
    main()
