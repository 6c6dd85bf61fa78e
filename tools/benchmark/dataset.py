"""A recording in TUM's layout or KITTI's, and the error of a trajectory against its ground truth."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

DEPTH_SCALE = 5000.0
SAME_INSTANT = 0.02
# fx fy cx cy k1 k2 p1 p2 k3, as TUM publishes them.
PUBLISHED = {
    "freiburg1": [517.3, 516.5, 318.6, 255.3, 0.2624, -0.9531, -0.0054, 0.0026, 1.1633],
    "freiburg2": [520.9, 521.0, 325.1, 249.7, 0.2312, -0.7849, -0.0033, -0.0001, 0.9172],
    "freiburg3": [535.4, 539.2, 320.1, 247.6, 0.0, 0.0, 0.0, 0.0, 0.0],
}


@dataclass(frozen=True)
class Shot:
    time: float
    colour: Path
    depth: Path  # or the right image of a stereo pair


def nearest(times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The index of the closest of the sorted times to each wanted one."""
    return np.searchsorted((times[:-1] + times[1:]) / 2, wanted)


def read_list(file: Path) -> np.ndarray:
    """The time and the path on each line, as text."""
    rows = (line.partition("#")[0].split() for line in file.read_text().splitlines())
    return np.array([row for row in rows if row])


class Dataset:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.baseline: float | None = None
        if (folder / "calib.txt").exists():
            times = (folder / "times.txt").read_text().split()
            colour, depth = (np.array([[t, f"image_{n}/{i:06}.png"] for i, t in enumerate(times)]) for n in (0, 1))
            self.baseline = -self.projection(1)[3] / self.projection(1)[0]
        elif (folder / "depth.txt").exists():
            colour, depth = read_list(folder / "rgb.txt"), read_list(folder / "depth.txt")
        else:
            colour, depth = read_list(folder / "rgb.txt"), read_list(folder / "right.txt")
            self.baseline = float(np.loadtxt(folder / "extrinsics_1_2.txt")[0, 3])
        colour_times, depth_times = colour[:, 0].astype(float), depth[:, 0].astype(float)
        partner = nearest(colour_times, depth_times)
        close = np.flatnonzero(abs(colour_times[partner] - depth_times) <= SAME_INSTANT)
        used, first = np.unique(partner[close], return_index=True)
        pairs = zip(used, close[first], strict=True)
        self.shots = [Shot(colour_times[c], folder / colour[c, 1], folder / depth[d, 1]) for c, d in pairs]
        self.truth = np.loadtxt(folder / "groundtruth.txt")

    def projection(self, camera: int) -> list[float]:
        return [float(word) for word in (self.folder / "calib.txt").read_text().splitlines()[camera].split()[1:]]

    def camera(self) -> list[float]:
        if (self.folder / "calib.txt").exists():
            return [*(self.projection(0)[i] for i in (0, 5, 2, 6)), 0.0, 0.0, 0.0, 0.0, 0.0]
        if (self.folder / "calibration.txt").exists():
            return [*np.loadtxt(self.folder / "calibration.txt").tolist(), 0.0, 0.0, 0.0, 0.0, 0.0]
        for name, values in PUBLISHED.items():
            if name in self.folder.resolve().name:
                return values
        raise SystemExit(f"{self.folder}: it has no calibration.txt")

    def true_pose(self, time: float) -> np.ndarray:
        """world_from_camera at the nearest instant of the ground truth."""
        row, pose = self.truth[nearest(self.truth[:, 0], np.array(time))], np.eye(4)
        pose[:3, :3], pose[:3, 3] = Rotation.from_quat(row[4:]).as_matrix(), row[1:4]
        return pose

    def score(self, path: np.ndarray) -> dict[str, float]:
        """For rows that start with t x y z: the RMS error after a rigid fit, and the share of frames with a pose."""
        times = self.truth[:, 0]
        known = path[abs(times[nearest(times, path[:, 0])] - path[:, 0]) <= SAME_INSTANT]
        real = np.column_stack([np.interp(known[:, 0], times, self.truth[:, axis]) for axis in (1, 2, 3)])
        _, distance = Rotation.align_vectors(real - real.mean(axis=0), known[:, 1:4] - known[:, 1:4].mean(axis=0))
        return {"ATE cm": 100 * distance / len(known) ** 0.5, "tracked %": 100 * len(path) / len(self.shots)}
