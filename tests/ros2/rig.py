"""Starts voxroam and the ROS nodes that it talks to, and ends them all with the check."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

# Far more than anything needs, so that only a real fault runs into it.
PATIENCE = 60
# What Nav2's static layer asks for.
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def eventually[T](what: str, attempt: Callable[[], T | None]) -> T:
    start = time.monotonic()
    while not (result := attempt()):
        assert time.monotonic() - start < PATIENCE, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def say(text: str) -> None:
    print(f"   {text}", flush=True)


def seconds(stamp: Any) -> float:
    return stamp.sec + stamp.nanosec * 1e-9


def matrix(position: Any, orientation: Any) -> np.ndarray:
    """A pose as a 4x4 matrix, from lists or from a message's fields."""
    if hasattr(position, "x"):
        position, orientation = [getattr(position, a) for a in "xyz"], [getattr(orientation, a) for a in "xyzw"]
    x, y, z, w = orientation
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = np.eye(3) + 2 * w * cross + 2 * cross @ cross, position
    return pose


def table(path: Path) -> list[list[str]]:
    lines = path.read_text().splitlines() if path.exists() else []
    return [line.split() for line in lines if line.strip() and not line.startswith("#")]


class Voxroam:
    """The service, with its socket."""

    def __init__(self, rig: "Rig", settings: str, arguments: list[str], environment: dict[str, str]) -> None:
        own = "map.backend = 'cpu'\nservice.maps = 'maps'\nservice.socket = 'control.sock'\ncamera.device = 'none such'"
        (rig.folder / "robot.toml").write_text(f"{own}\n{settings}")
        command = [*rig.program, "run", "--config", str(rig.folder / "robot.toml"), *arguments]
        self.process, self.socket = rig.spawn(command, environment), rig.folder / "control.sock"
        eventually("the socket", self.is_listening)

    def is_listening(self) -> bool:
        assert self.process.poll() is None, "voxroam has ended"
        with suppress(OSError):
            return bool(self.status())
        return False

    def request(self, line: str) -> Any:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(str(self.socket))
            connection.sendall(f"{line}\n".encode())
            return connection.makefile()

    def status(self) -> dict[str, Any]:
        with self.request("status") as replies:
            return json.loads(replies.readline())

    def await_status(self, what: str, holds: Callable[[dict[str, Any]], Any]) -> dict[str, Any]:
        return eventually(what, lambda: status if holds(status := self.status()) else None)

    def poses(self) -> list[dict[str, Any]]:
        """A list that grows by the socket's line for each frame with a pose in the map."""
        lines: list[dict[str, Any]] = []
        replies = self.request("poses")

        def read() -> None:
            with replies:
                lines.extend(json.loads(line) for line in replies if '"map_frame":null' not in line)

        threading.Thread(target=read, daemon=True).start()
        return lines

    def peak_megabytes(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/status").read_text().split()
        return int(fields[fields.index("VmHWM:") + 1]) / 1024

    def ports(self) -> list[str]:
        lines = subprocess.check_output(["ss", "--tcp", "--udp", "--all", "--numeric", "--processes"], text=True)
        return [line.split()[4] for line in lines.splitlines() if f"pid={self.process.pid}," in line]

    def stop(self) -> None:
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(PATIENCE) == 0


class Ros:
    """An rclpy node on Fast DDS, with a participant of its own."""

    def __init__(self, domain: int = 0) -> None:
        self.context = rclpy.Context()
        rclpy.init(context=self.context, domain_id=domain, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node(
            "check", context=self.context, enable_rosout=False, start_parameter_services=False
        )
        self.executor = SingleThreadedExecutor(context=self.context)
        self.executor.add_node(self.node)
        self.is_open, self.thread = True, threading.Thread(target=self.spin, daemon=True)
        self.thread.start()

    def spin(self) -> None:
        while self.is_open:
            self.executor.spin_once(0.1)

    def listen(self, kind: type, topic: str, qos: Any = 100, keep: Callable[[Any], Any] | None = None) -> list[Any]:
        """A list that grows by each message. With `keep`, it grows by what that makes of the message's bytes."""
        heard: list[Any] = []
        self.node.create_subscription(
            kind, topic, lambda it: heard.append(keep(it) if keep else it), qos, raw=bool(keep)
        )
        return heard

    def call(self, service: str) -> Any:
        client = self.node.create_client(Trigger, service)
        assert client.wait_for_service(PATIENCE), service
        future = client.call_async(Trigger.Request())
        return eventually(f"the reply of {service}", future.result)

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self.thread.join()
            self.node.destroy_node()
            self.context.shutdown()


class Rig(ExitStack):
    def __init__(self, options: Namespace, folder: Path) -> None:
        super().__init__()
        self.program, self.room, self.rover = options.program, options.room, options.rover
        self.is_timed, self.speed = options.timed, options.speed
        self.folder, self.log = folder, folder / "log"
        self.log.touch()

    def spawn(self, command: list[str], environment: dict[str, str] | None = None) -> subprocess.Popen:
        with self.log.open("a") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=os.environ | (environment or {}))
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def script(self, name: str, *arguments: object, before: list[str] | None = None) -> subprocess.Popen:
        """One of the files beside this one, as a process of its own."""
        return self.spawn(
            [*(before or []), sys.executable, "-B", str(Path(__file__).with_name(name)), *map(str, arguments)]
        )

    def voxroam(self, settings: str, *arguments: object, **environment: str) -> Voxroam:
        return Voxroam(self, settings, list(map(str, arguments)), environment)

    def ros(self, domain: int = 0) -> Ros:
        ros = Ros(domain)
        self.callback(ros.close)
        return ros

    def run(self, *arguments: object) -> None:
        assert self.spawn([*self.program, *map(str, arguments)]).wait() == 0

    def trajectory(self, map_folder: Path) -> dict[float, np.ndarray]:
        self.run("export", map_folder, "--trajectory", path := self.folder / "trajectory.txt")
        rows = [[float(field) for field in row] for row in table(path)]
        return {round(row[0], 4): matrix(row[1:4], row[4:]) for row in rows}
