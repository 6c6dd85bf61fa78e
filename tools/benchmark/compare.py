"""Compares voxroam with ORB-SLAM3 and Open3D: accuracy, CPU time a frame, latency and memory.

Times are noisy, so go by the ratios within one run. voxroam's CPU time is that of its whole process.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import motorcycle
import numpy as np
from dataset import Dataset

COLUMNS = ["ATE cm", "tracked %", "CPU ms", "median ms", "p99 ms", "late", "peak MB"]
PEERS = ["orbslam3", "open3d", "open3d-fuse"]
Figures = dict[str, float]


def execute(command: list[object], log: Path) -> tuple[float, float]:
    """The CPU seconds and peak megabytes of a command, whose output goes to the log."""
    with log.open("w") as output:
        child = subprocess.Popen([str(word) for word in command], stdout=output, stderr=output)
        _, status, usage = os.wait4(child.pid, 0)
    if status != 0:
        raise RuntimeError(f"{command[:3]} failed: {log.read_text(errors='replace')[-600:]}")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def voxroam(program: str, data: Dataset, folder: Path, flags: list[object]) -> Figures:
    log, path = folder / "log.txt", folder / "path.txt"
    seconds, _ = execute([program, "map", data.folder, "--out", folder / "map", *flags], log)
    summary = log.read_text()
    figures = {"CPU ms": 1000 * seconds / len(data.shots)}
    # The kernel's figure for a child's peak starts at this script's own size, so the summary's is taken.
    patterns = {"peak MB": r"peak memory (\d+)", "median ms": r"median ([\d.]+)", "p99 ms": r"p99 ([\d.]+)"}
    for column, pattern in (patterns | {"late": r"(\d+) late"}).items():
        if found := re.search(pattern, summary):
            figures[column] = float(found[1])
    execute([program, "export", folder / "map", "--trajectory", path], log)
    return figures if "--poses" in flags else figures | data.score(np.loadtxt(path))


def peer(name: str, data: Dataset, folder: Path) -> Figures:
    _, peak = execute([sys.executable, Path(__file__).with_name("peer.py"), name, data.folder, folder], folder / "log")
    return json.loads((folder / "figures.json").read_text()) | {"peak MB": peak}


def compare(program: str, data: Dataset, peers: list[str]) -> None:
    own: dict[str, list[object]] = {"voxroam": [], "voxroam, paced": ["--paced"]}
    if "open3d-fuse" in peers:
        own["voxroam --poses"] = ["--poses", data.folder / "groundtruth.txt"]
    print(f"\n{data.folder.resolve().name}, {len(data.shots)} frames\n{'':18}" + "".join(f"{c:>11}" for c in COLUMNS))
    results: dict[str, Figures] = {}
    for name in [*own, *peers]:
        with tempfile.TemporaryDirectory() as scratch:
            try:
                row = (
                    voxroam(program, data, Path(scratch), own[name]) if name in own else peer(name, data, Path(scratch))
                )
            except RuntimeError as error:
                print(f"{name:18} {error}")
                continue
        results[name] = row
        print(f"{name:18}" + "".join(f"{row[c]:11.2f}" if c in row else " " * 11 for c in COLUMNS), flush=True)
    for ours, our_column, theirs, their_column in [
        ("voxroam", "CPU ms", "orbslam3", "CPU ms"),
        ("voxroam, paced", "p99 ms", "orbslam3", "median ms"),
        ("voxroam", "peak MB", "orbslam3", "peak MB"),
        ("voxroam", "CPU ms", "open3d", "CPU ms"),
        ("voxroam --poses", "CPU ms", "open3d-fuse", "CPU ms"),
    ]:
        if ours in results and theirs in results:
            ratio = results[theirs][their_column] / results[ours][our_column]
            print(f"{our_column} of {ours} is 1/{ratio:.1f} of the {their_column} of {theirs}")


def compare_live(program: str) -> None:
    """ORB-SLAM3 gets the frames converted and registered, and its decoding of them is not counted."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        execute([program, "bench", "--live", "--save", scratch / "frames"], scratch / "log.txt")
        report = (scratch / "log.txt").read_text()
        print(report[report.index("- CPU") :], flush=True)
        ours = float(re.findall(r"the whole process *\| *([\d.]+)", report)[0])
        theirs = peer("orbslam3", Dataset(scratch / "frames"), scratch)
    spent = theirs["CPU ms"] - theirs["decoding ms"]
    print(f"orbslam3: {spent:.2f} CPU ms, ATE {10 * theirs['ATE cm']:.1f} mm, {theirs['tracked %']:.0f}% tracked")
    print(f"CPU ms of the live path is 1/{spent / ours:.1f} of the CPU ms of orbslam3")


def main() -> None:
    parser = argparse.ArgumentParser(prog="tools/bench", description=__doc__)
    parser.add_argument("recordings", nargs="*", type=Path, help="TUM or KITTI folders, with groundtruth.txt")
    parser.add_argument("--motorcycle", action="store_true", help="compare stereo matching with OpenCV's")
    parser.add_argument("--live", action="store_true", help="compare `voxroam bench --live` with ORB-SLAM3")
    parser.add_argument("--peer", action="append", choices=PEERS, help="run only this peer; may be repeated")
    parser.add_argument("--voxroam", required=True, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.motorcycle:
        motorcycle.compare(arguments.voxroam)
    if arguments.live:
        compare_live(arguments.voxroam)
    if not (arguments.recordings or arguments.motorcycle or arguments.live):
        parser.error("give a recording, --live or --motorcycle")
    for data in map(Dataset, arguments.recordings):
        peers = arguments.peer or PEERS
        # Open3D needs depth.
        compare(arguments.voxroam, data, [name for name in peers if name == "orbslam3" or data.baseline is None])


if __name__ == "__main__":
    main()
