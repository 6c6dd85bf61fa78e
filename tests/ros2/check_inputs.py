"""Mapping and localising from topics."""

import hashlib
import math
import threading
import time
from pathlib import Path

import driver
import numpy as np
from cyclone import Cyclone, Transform, Transforms, links
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import OccupancyGrid, Odometry
from rig import LATCHED, Rig, eventually, matrix, say, seconds, table

FROM_TOPICS = "ros2.enabled = true\nros2.source = 'topics'\nros2.use_sim_time = true\n"
# Seconds for which the robot stands while voxroam finds and chooses the topics.
LINGER = 3.0
FOOTPRINT_FROM_BASE = [0.0, 0.0, 0.1, 0.0, 0.0, 0.0, 1.0]
BASE_FROM_OPTICAL = [0.2, 0.0, 0.25, -0.5, 0.5, -0.5, 0.5]


def distances(own: dict[float, np.ndarray], other: dict[float, np.ndarray]) -> np.ndarray:
    """Between two trajectories at the times that they share, after a rigid fit."""
    a, b = (np.array([poses[at][:3, 3] for at in sorted(own.keys() & other.keys())]) for poses in (own, other))
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    u, _, vt = np.linalg.svd(a.T @ b)
    return np.linalg.norm(a @ u @ np.diag([1, 1, np.linalg.det(u @ vt)]) @ vt - b, axis=1)


def rms(values: np.ndarray | list[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def inputs(rig: Rig) -> None:
    """rclpy publishes the rover, which has its own odom and model. The map is the one that its folder gives."""
    ros, cyclone = rig.ros(), Cyclone()
    tf, tf_static = cyclone.reader("rt/tf", Transforms), cyclone.reader("rt/tf_static", Transforms, True)
    model, robot_tf = cyclone.writer("rt/tf_static", Transforms, True), cyclone.writer("rt/tf", Transforms)
    parts = [("base_footprint", "base_link", FOOTPRINT_FROM_BASE), ("base_link", driver.OPTICAL, BASE_FROM_OPTICAL)]
    model.write(Transforms([Transform(0, 0, *part) for part in parts]))

    def pass_on(wheels: Odometry) -> None:
        at, pose = wheels.header.stamp, wheels.pose.pose
        values = [getattr(pose.position, a) for a in "xyz"] + [getattr(pose.orientation, a) for a in "xyzw"]
        robot_tf.write(Transforms([Transform(at.sec, at.nanosec, "odom", "base_footprint", values)]))

    ros.node.create_subscription(Odometry, "/odom", pass_on, 100)
    odometry = ros.listen(Odometry, "/voxroam/odometry")
    voxroam = rig.voxroam(FROM_TOPICS)
    poses = voxroam.poses()
    first = driver.publish(rig.ros(), rig.rover, rig.speed, linger=LINGER * rig.speed)
    status = voxroam.status()
    voxroam.stop()
    say(f"{status['frames']} frames from {status['camera']['device']}; wheels: {status['wheels']}")
    assert status["ros2"]["odometry_topic"] == "/odom" and status["wheels"] != "absent", status
    assert status["imu"]["device"] == "/camera/imu" and status["ros2"]["malformed"] == 0, status

    rig.run("map", rig.rover, "--out", rig.folder / "from-folder", "--backend", "cpu")
    live, replayed = (rig.trajectory(rig.folder / name) for name in ("maps/map-0001", "from-folder"))
    apart = distances(live, replayed)
    say(f"{len(apart)} of the folder's {len(replayed)} poses are in the map, {100 * rms(apart):.1f} cm RMS from those")
    assert rms(apart) < 0.05 and len(apart) > (0.9 if rig.is_timed else 0.3) * len(replayed)

    images = {round(float(row[0]), 4) for name in ("rgb.txt", "depth.txt") for row in table(rig.rover / name)}
    stamps = {round(seconds(message.header.stamp), 4) for message in odometry}
    assert len(stamps) > 10 and {at for at in stamps if at >= first} <= images
    assert odometry[-1].header.frame_id == "voxroam_odom"
    moving = links(tf)
    assert not links(tf_static) and max(moving.pop(("odom", "base_footprint"), [0])) < first
    check_correction(moving, poses, np.array(table(rig.rover / "odometry.txt"), float))


def check_correction(moving: dict, poses: list[dict], wheels: np.ndarray) -> None:
    """The robot's own transforms and ours compose to the camera's pose in the map, which is turned if it is not level."""
    assert set(moving) == {("map", "odom")}
    live = {
        round(pose["time"], 4): matrix(**pose["map"]) for pose in poses if pose["map_frame"] == poses[-1]["map_frame"]
    }
    footprint_from_optical = np.linalg.multi_dot(
        [matrix(it[:3], it[3:]) for it in (FOOTPRINT_FROM_BASE, BASE_FROM_OPTICAL)]
    )
    errors, is_level = [], poses[-1]["odometry"]["gravity_aligned"]
    for at, map_from_odom in moving["map", "odom"].items():
        if round(at, 4) in live:
            between = np.array([np.interp(at, wheels[:, 0], column) for column in wheels.T[1:]])
            odom_from_footprint = matrix(between[:3], between[3:] / np.linalg.norm(between[3:]))
            turn = map_from_odom @ odom_from_footprint @ footprint_from_optical @ np.linalg.inv(live[round(at, 4)])
            errors.append(np.abs(turn - np.eye(4) if is_level else turn[:3, 3]).max())
    say(f"{len(errors)} transforms from map to the robot's odom, off by {np.median(errors):.1e} (median)")
    assert len(errors) > 10 and np.median(errors) < 1e-3 and map_from_odom[2, 2] > 0.95


def digest(folder: Path) -> dict[Path, str]:
    return {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in folder.rglob("*") if path.is_file()}


def localize(rig: Rig) -> None:
    """In a saved map, which stays as it is: the grid comes first, initialpose is taken, and the poses are right."""
    saved = rig.folder / "saved"
    rig.run("map", rig.room, "--out", saved, "--backend", "cpu")
    mapped, before, ros = rig.trajectory(saved), digest(saved), rig.ros()
    grids = ros.listen(OccupancyGrid, "/voxroam/map", LATCHED)
    guesses = ros.node.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)
    voxroam = rig.voxroam(FROM_TOPICS, "--localize", saved)
    poses, skipped = voxroam.poses(), max(0.0, max(mapped) - min(mapped) - 8)
    publishing = threading.Thread(
        target=driver.publish, args=(rig.ros(), rig.room, rig.speed, skipped, LINGER * rig.speed)
    )
    publishing.start()
    rig.callback(publishing.join)
    eventually("the saved map's grid", lambda: grids and 0 in grids[-1].data)

    start, guess = mapped[min(at for at in mapped if at >= min(mapped) + skipped)], PoseWithCovarianceStamped()
    heading = math.atan2(start[1, 2], start[0, 2])
    driver.fill(guess.pose.pose.position, "xy", start[:2, 3] + 0.3)
    driver.fill(guess.pose.pose.orientation, "zw", [math.sin(heading / 2), math.cos(heading / 2)])
    eventually("a subscriber", guesses.get_subscription_count)
    for frame, is_refused in [("odom", True), ("map", False)]:
        guess.header.frame_id = frame
        guesses.publish(guess)
        voxroam.await_status("the verdict", lambda it, no=is_refused: ("initialpose" in str(it["ros2"])) == no)
    publishing.join()
    time.sleep(0.5)
    voxroam.stop()
    found = [(matrix(**pose["map"]), mapped[at]) for pose in poses if (at := round(pose["time"], 4)) in mapped]
    error = rms([np.linalg.norm((own - other)[:3, 3]) for own, other in found])
    say(f"{len(found)} frames are localised, {100 * error:.1f} cm RMS from the map's own trajectory")
    assert len(found) > 10 and error < 0.05
    assert digest(saved) == before and not [path for path in (rig.folder / "maps").rglob("*") if path.is_file()]
