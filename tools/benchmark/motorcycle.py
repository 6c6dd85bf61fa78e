"""Sets voxroam's stereo matcher beside OpenCV's StereoSGBM on Middlebury's motorcycle, which scikit-image ships.

Both try 64 disparities on the same grey images, on one thread. StereoSGBM leaves the first 64 columns unmatched, so
they are not scored. Its uniqueness ratio is raised until it matches no more pixels than voxroam does.
"""

import re
import subprocess
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
from skimage.data import stereo_motorcycle

DISPARITIES, SUBPIXELS, UNMATCHED = 64, 16, 65535
MODES = {"SGBM": cv2.STEREO_SGBM_MODE_SGBM, "3WAY": cv2.STEREO_SGBM_MODE_SGBM_3WAY}


def score(disparities: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The percentage of the known pixels that are matched, and of those that are off by over two."""
    errors = np.abs(disparities - truth)[:, DISPARITIES:][np.isfinite(truth[:, DISPARITIES:])]
    matched = errors[np.isfinite(errors)]
    return 100 * len(matched) / len(errors), 100 * float((matched > 2).mean())


def voxroam(program: str, pair: list[np.ndarray]) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as scratch:
        files = [str(Path(scratch, f"{name}.png")) for name in ("left", "right", "disparities")]
        for file, image in zip(files, pair, strict=False):
            cv2.imwrite(file, image)
        said = subprocess.run([program, "bench", "--stereo", *files], check=True, capture_output=True, text=True)
        counts = cv2.imread(files[2], cv2.IMREAD_UNCHANGED)
    return np.where(counts == UNMATCHED, np.nan, counts / SUBPIXELS), float(re.findall(r"([\d.]+) ms", said.stdout)[0])


def opencv(pair: list[np.ndarray], mode: int, block: int, uniqueness: int, runs: int) -> tuple[np.ndarray, float]:
    """With the penalties that OpenCV's documentation suggests, a left-right check and a speckle filter."""
    matcher = cv2.StereoSGBM.create(0, DISPARITIES, block, 8 * block**2, 32 * block**2, 1, 0, uniqueness, 100, 2, mode)
    times = []
    for _ in range(runs):
        started = time.process_time()
        counts = matcher.compute(*pair)
        times.append(1000 * (time.process_time() - started))
    return np.where(counts < 0, np.nan, counts / SUBPIXELS), float(np.median(times))


def compare(program: str) -> None:
    cv2.setNumThreads(1)
    *images, truth = stereo_motorcycle()
    pair = [cv2.cvtColor(image, cv2.COLOR_RGB2GRAY) for image in images]
    disparities, own_time = voxroam(program, pair)
    own_density, own_errors = score(disparities, truth)
    print(f"\nMiddlebury's motorcycle\n{'':40}{'matched %':>11}{'off by 2 %':>12}{'CPU ms':>9}")
    print(f"{'voxroam':40}{own_density:11.2f}{own_errors:12.2f}{own_time:9.1f}")
    rows = []
    for name, mode in MODES.items():
        for block in (3, 5):
            low, high = -1, 99
            while high - low > 1:
                middle = (low + high) // 2
                is_denser = score(opencv(pair, mode, block, middle, 1)[0], truth)[0] > own_density
                low, high = (middle, high) if is_denser else (low, middle)
            disparities, milliseconds = opencv(pair, mode, block, high, 7)
            density, errors = score(disparities, truth)
            rows.append((errors, milliseconds))
            label = f"StereoSGBM {name}, block {block}, uniqueness {high}"
            print(f"{label:40}{density:11.2f}{errors:12.2f}{milliseconds:9.1f}")
    errors, milliseconds = np.min(rows, axis=0)
    print(
        f"voxroam has {own_errors / errors:.2f} of the fewest errors, in {own_time / milliseconds:.2f} of the least time"
    )
