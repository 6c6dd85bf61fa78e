"""Checks voxroam's ROS 2 node against other implementations. tools/check-ros2 starts it in a network namespace."""

import argparse
import os
import shlex
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

import check_inputs
import check_outputs
import check_peers
from rig import Rig

CHECKS = {
    "outputs": check_outputs.outputs,
    "inputs": check_inputs.inputs,
    "localize": check_inputs.localize,
    "restarts": check_peers.restarts,
    "overload": check_peers.overload,
    "flood": check_peers.flood,
    "network": check_peers.network,
    "cost": check_outputs.cost,
}


def main() -> int:
    listed = "\n".join(f"  {name:10}{check.__doc__}" for name, check in CHECKS.items())
    parser = argparse.ArgumentParser(epilog=f"checks:\n{listed}", formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", choices=list(CHECKS), metavar="CHECK", help="all, unless some are named")
    parser.add_argument("--program", required=True, type=shlex.split, help="the command that runs voxroam")
    parser.add_argument("--room", required=True, type=Path, help="a recording with an IMU and a floor, to be played")
    parser.add_argument("--rover", required=True, type=Path, help="one with wheel odometry too, to be published")
    parser.add_argument("--timed", action="store_true", help="also hold rates to their targets, on a quiet machine")
    parser.add_argument("--speed", type=float, default=1.0, help="how fast simulated time runs while publishing")
    options = parser.parse_args()
    if "lo" not in (names := [name for _, name in socket.if_nameindex()]) or is_up(names):
        sys.exit("DDS multicasts, so this runs only in a new network namespace. Use tools/check-ros2")
    subprocess.run(["ip", "link", "set", "lo", "up", "multicast", "on"], check=True)
    for name in [name for name in os.environ if name.startswith(("ROS_", "RMW_", "CYCLONEDDS_", "FASTRTPS_"))]:
        del os.environ[name]

    failed, names = 0, options.checks or list(CHECKS)
    for name in names:
        print(f"== {name}", flush=True)
        start = time.monotonic()
        with tempfile.TemporaryDirectory() as folder, Rig(options, Path(folder)) as rig:
            try:
                CHECKS[name](rig)
            except (AssertionError, LookupError, OSError, ValueError, subprocess.SubprocessError):
                failed += 1
                traceback.print_exc()
                print(rig.log.read_text()[-6000:], file=sys.stderr)
        print(f"   took {time.monotonic() - start:.0f} s", flush=True)
    print(f"{len(names) - failed} passed, {failed} failed")
    return int(failed > 0)


def is_up(interfaces: list[str]) -> bool:
    return any(subprocess.check_output(["ip", "link", "show", "up", "dev", name]) for name in interfaces)


if __name__ == "__main__":
    sys.exit(main())
