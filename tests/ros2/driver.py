"""Publishes a recording through rclpy as a robot's drivers would: driver.py FOLDER SPEED."""

import sys
import time
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
from builtin_interfaces.msg import Time
from nav_msgs.msg import Odometry
from rclpy.qos import qos_profile_sensor_data
from rig import Ros, table
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import CameraInfo, Image, Imu

OPTICAL = "camera_color_optical_frame"
DEPTH, COLOUR = "/camera/aligned_depth_to_color/image_raw", "/camera/color/image_raw"
# The counts of a recording's depth in one of ROS's millimetres.
COUNTS = 5


def stamp(seconds: float) -> Time:
    whole, nanos = divmod(round(seconds * 1e6) * 1000, 10**9)
    return Time(sec=whole, nanosec=nanos)


def fill(target: Any, names: str, values: list[str]) -> None:
    for name, value in zip(names, values, strict=True):
        setattr(target, name, float(value))


def messages(folder: Path, topic: str, row: list[str]) -> Iterator[tuple[str, Any]]:
    if topic == "/odom":
        message = Odometry(child_frame_id="base_footprint")
        fill(message.pose.pose.position, "xyz", row[1:4])
        fill(message.pose.pose.orientation, "xyzw", row[4:])
    elif topic == "/camera/imu":
        message = Imu()
        fill(message.angular_velocity, "xyz", row[1:4])
        fill(message.linear_acceleration, "xyz", row[4:7])
    else:
        picture = PIL.Image.open(folder / row[1])
        pixels = (
            (np.asarray(picture) / COUNTS).round().astype("<u2")
            if topic == DEPTH
            else np.asarray(picture.convert("RGB"))
        )
        size = {"width": picture.width, "height": picture.height}
        message = Image(**size, encoding="16UC1" if topic == DEPTH else "rgb8", step=pixels[0].nbytes)
        message.data = array("B", pixels.tobytes())
        fx, fy, cx, cy = map(float, table(folder / "calibration.txt")[0])
        yield (
            topic.replace("image_raw", "camera_info"),
            CameraInfo(**size, distortion_model="plumb_bob", k=[fx, 0.0, cx, 0.0, fy, cy, 0.0, 0.0, 1.0]),
        )
    yield topic, message


def publish(ros: Ros, folder: Path, speed: float, skipped: float = 0.0, linger: float = 0.0) -> float:
    """Keeps the recording's stamps, and gives them on /clock too. It waits for no subscriber.

    For `linger` seconds first, the robot stands as it does at the first frame, as a real one does while it starts.
    Returns the time of the recording from which it was published.
    """
    lists = {DEPTH: "depth.txt", COLOUR: "rgb.txt", "/camera/imu": "imu.txt", "/odom": "odometry.txt"}
    rows = [(float(row[0]), topic, row) for topic, name in lists.items() for row in table(folder / name)]
    # ROS has no time before zero, so the robot cannot stand there.
    first = max(min(at for at, topic, _ in rows if topic == DEPTH) + skipped, linger + 0.1)
    rows = sorted(row for row in rows if row[0] >= first)
    standing = {topic: row for _, topic, row in reversed(rows) if topic != "/camera/imu"}
    rows[:0] = [(first - step / 10, *still) for step in range(round(10 * linger), 0, -1) for still in standing.items()]
    publishers = {"/clock": ros.node.create_publisher(Clock, "/clock", 1)}
    start, ticked = time.monotonic(), 0.0
    for at, topic, row in rows:
        made = list(messages(folder, topic, row))
        time.sleep(max(0.0, (at - rows[0][0]) / speed - (time.monotonic() - start)))
        if at > ticked + 0.01:
            publishers["/clock"].publish(Clock(clock=stamp(ticked := at)))
        for name, message in made:
            message.header.stamp, message.header.frame_id = stamp(at), "odom" if name == "/odom" else OPTICAL
            if name not in publishers:
                # Drivers differ, so both kinds are here.
                qos = qos_profile_sensor_data if name in (COLOUR, "/camera/imu") else 10
                publishers[name] = ros.node.create_publisher(type(message), name, qos)
            publishers[name].publish(message)
    return first


if __name__ == "__main__":
    publish(Ros(), Path(sys.argv[1]), float(sys.argv[2]))
