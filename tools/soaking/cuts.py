"""Cuts the power to a loop-mounted ext4 while a map on it is compacted, merged or migrated from format 1.

`tools/soak cuts` starts this in a mount namespace of its own. It needs root.
"""

import argparse
import fcntl
import json
import os
import random
import shutil
import struct
import subprocess
import sys
import tempfile
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

EXT4_IOC_SHUTDOWN = 0x8004587D
# Drops the journal's pending transactions as well as the data.
WITHOUT_FLUSHING = 2
MODES = ["data=ordered", "data=writeback,noauto_da_alloc"]
TARGET = "none lost, and cuts on both sides of the change"
FORMAT_1 = Path(__file__).resolve().parents[2] / "tests/maps/format-1"


def run(*command: str | Path, cwd: Path | None = None) -> str:
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))}: {done.stdout}{done.stderr}")
    return done.stdout


class Disk:
    def __init__(self, folder: Path) -> None:
        self.image, self.path = folder / "image", folder / "disk"
        self.path.mkdir()
        with self.image.open("wb") as image:
            image.truncate(128 << 20)
        run("mkfs.ext4", "-q", "-F", "-b", "4096", self.image)
        run("mount", "-o", "loop", self.image, self.path)

    def cut_power(self) -> None:
        device = self.path.stat().st_dev
        backing = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/loop/backing_file").read_text()
        if Path(backing.rstrip("\n")) != self.image:
            raise RuntimeError(f"{self.path} is not this run's disk")
        folder = os.open(self.path, os.O_RDONLY)
        fcntl.ioctl(folder, EXT4_IOC_SHUTDOWN, struct.pack("I", WITHOUT_FLUSHING))
        os.close(folder)

    def commit_journal(self) -> None:
        """As another program's sync would, which can store a rename before the data that it names."""
        with (self.path / "other").open("wb") as other:
            os.fsync(other.fileno())

    def restart(self, mode: str) -> None:
        run("umount", self.path)
        run("mount", "-o", f"loop,{mode}", self.image, self.path)


@dataclass
class Job:
    name: str
    # Copied to the disk as `0`, `1` and so on.
    inputs: list[Path]
    arguments: list[str]
    output: str
    # Whether the output grows frame by frame, and does not appear in one step.
    grows: bool = False


class Trial:
    """One job, which is first run to its end to learn how long it takes and what it leaves."""

    def __init__(self, job: Job, voxroam: Path, disk: Disk) -> None:
        self.job, self.voxroam, self.disk, self.work = job, voxroam, disk, disk.path / "work"
        self.outcomes: Counter[str] = Counter()
        self.prepare()
        self.before = [self.contents(str(number)) for number in range(len(job.inputs))]
        start = time.monotonic()
        run(voxroam, *job.arguments, cwd=self.work)
        self.seconds, self.after = time.monotonic() - start, self.contents(job.output)

    def prepare(self) -> None:
        shutil.rmtree(self.work, ignore_errors=True)
        for number, source in enumerate(self.job.inputs):
            shutil.copytree(source / "log", self.work / str(number) / "log")
        run("sync", "--file-system", self.work)

    def contents(self, name: str) -> tuple[int, int, int]:
        """Fails unless the whole log is sound."""
        info = json.loads(run(self.voxroam, "info", "--json", self.work / name))
        return info["frames"], info["keyframes"], info["sessions"]

    def cut(self, chance: random.Random) -> None:
        self.prepare()
        command = [str(self.voxroam), *self.job.arguments]
        with subprocess.Popen(command, cwd=self.work, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                has_succeeded = process.wait(chance.uniform(0, 1.2 * self.seconds)) == 0
            except subprocess.TimeoutExpired:
                has_succeeded = False
            # The machine's load changes. This keeps about one cut in six after the command's end.
            self.seconds *= 0.9 if has_succeeded else 1.02
            if chance.random() < 0.5:
                self.disk.commit_journal()
            self.disk.cut_power()
            process.kill()
        self.disk.restart(chance.choice(MODES))
        try:
            outcome = self.judge()
            if has_succeeded and outcome != "done":
                raise RuntimeError(f"the command had succeeded, but its work is {outcome}")
        except RuntimeError as error:
            print(f"{self.job.name}: {error}", file=sys.stderr)
            outcome = "LOST"
        self.outcomes[outcome] += 1

    def is_met(self) -> bool:
        return not self.outcomes["LOST"] and self.outcomes["not begun"] > 0 and self.outcomes["done"] > 0

    def judge(self) -> str:
        output, before = self.job.output, {str(number): held for number, held in enumerate(self.before)}
        if any(self.contents(name) != held for name, held in before.items() if name != output):
            raise RuntimeError("an input has changed")
        if output not in before and not any((self.work / output).glob("log/*.vxlog")):
            return "not begun"
        found = self.contents(output)
        if found == self.after:
            return "done"
        if found == before.get(output, (0, 0, 0)):
            return "not begun"
        if self.job.grows and all(now >= then for now, then in zip(found, before[output])):
            return "partly done"
        raise RuntimeError(f"it left {found} frames, keyframes and sessions, and {self.after} when it ran to its end")


def jobs(voxroam: Path, folder: Path) -> list[Job]:
    flags = ["--voxel", "0.1", "--backend", "cpu"]
    for name, lap in [("first", "16"), ("second", "14")]:
        run(voxroam, "simulate", name, "--width", "96", "--rate", "10", "--seconds", "2", "--lap", lap, cwd=folder)
        for out in [f"{name}-map", "both"]:
            run(voxroam, "map", name, "--out", out, "--resume", *flags, cwd=folder)
    halves = [folder / "first-map", folder / "second-map"]
    return [
        Job("Compaction", [folder / "both"], ["compact", "0"], "0"),
        Job("Merging", halves, ["merge", "0", "1", "--out", "merged", "--backend", "cpu"], "merged"),
        Job("Migration", [FORMAT_1], ["map", str(folder / "first"), "--out", "0", "--resume", *flags], "0", grows=True),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(prog="tools/soak cuts", description=__doc__)
    parser.add_argument("folder", type=Path, help="for the disk's image")
    parser.add_argument("--cuts", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--voxroam", type=Path, required=True, help=argparse.SUPPRESS)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    chance, voxroam = random.Random(args.seed), args.voxroam.resolve()
    with tempfile.TemporaryDirectory(dir=args.folder.resolve()) as scratch:
        disk = Disk(Path(scratch))
        try:
            trials = [Trial(job, voxroam, disk) for job in jobs(voxroam, Path(scratch))]
            for cut in range(args.cuts):
                trials[cut % len(trials)].cut(chance)
                if (cut + 1) % 100 == 0:
                    print(f"{cut + 1} of {args.cuts} cuts", file=sys.stderr)
        finally:
            run("umount", disk.path)
    print("| | Measured | Target | |\n|---|---|---|---|")
    for trial in trials:
        figures = ", ".join(f"{count} {outcome}" for outcome, count in sorted(trial.outcomes.items()))
        print(f"| {trial.job.name} | {figures} | {TARGET} | {'met' if trial.is_met() else 'MISSED'} |")
    return int(not all(trial.is_met() for trial in trials))


if __name__ == "__main__":
    sys.exit(main())
