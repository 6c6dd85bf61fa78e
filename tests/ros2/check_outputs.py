"""What `run --play` publishes, and what that costs."""

import os
import shutil
import statistics
import struct
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from cyclone import Cyclone, Transforms, begun_by, links, taken
from cyclonedds.idl.types import uint32
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import OccupancyGrid, Odometry
from nav_msgs.msg import Path as Way
from rclpy.qos import qos_profile_sensor_data
from rclpy.serialization import deserialize_message
from rig import LATCHED, Rig, eventually, matrix, say, seconds, table
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import Marker, MarkerArray

SETTINGS = "map.base_from_camera = { position = [0.2, 0.1, 0.3], angles = [0, 10, 5] }\nros2.enabled = true"
TOPICS = {
    "/voxroam/odometry": Odometry,
    "/voxroam/map": OccupancyGrid,
    "/voxroam/obstacles": PointCloud2,
    "/voxroam/path": Way,
    "/voxroam/mesh": MarkerArray,
    "/diagnostics": DiagnosticArray,
}


def rate(stamps: list[float]) -> float:
    return (len(stamps) - 1) / (stamps[-1] - stamps[0])


def stamp_of(message: bytes) -> float:
    whole, nanos = struct.unpack_from("<iI", message, 4)
    return whole + nanos * 1e-9


def outputs(rig: Rig) -> None:
    """Plays the room. rclpy and Cyclone DDS get every topic, and the transforms give the exported trajectory."""
    ros, late, cyclone = rig.ros(), rig.ros(), Cyclone()
    qualities = {"/voxroam/map": LATCHED, "/voxroam/obstacles": qos_profile_sensor_data}
    came = {
        topic: ros.listen(kind, topic, qualities.get(topic, 100), keep=lambda raw: (time.time(), raw))
        for topic, kind in TOPICS.items()
    }
    readers = {}
    for topic, kind in TOPICS.items():
        first_fields = {"count": uint32} if kind is MarkerArray else {}
        declared = begun_by(f"{kind.__module__.split('.')[0]}/{kind.__name__}", **first_fields)
        readers[topic] = cyclone.reader(f"rt{topic}", declared, kind is OccupancyGrid)
    tf, tf_static = cyclone.reader("rt/tf", Transforms), cyclone.reader("rt/tf_static", Transforms, True)
    voxroam = rig.voxroam(SETTINGS, "--play", rig.room)
    poses = voxroam.poses()
    eventually("a map", lambda: came["/voxroam/map"])
    assert eventually("the map, late", late.listen(OccupancyGrid, "/voxroam/map", LATCHED).copy)
    assert "voxroam" in ros.node.get_node_names()
    for topic, kind in TOPICS.items():
        own = ros.node.get_subscriptions_info_by_topic(topic)
        (theirs,) = ros.node.get_publishers_info_by_topic(topic)
        assert theirs.node_name == "voxroam" and theirs.topic_type_hash in [it.topic_type_hash for it in own], kind
    assert voxroam.process.wait() == 0

    frames = rate([float(row[0]) for row in table(rig.room / "depth.txt")])
    targets = {"/voxroam/odometry": frames, "/voxroam/obstacles": min(frames, 10), "/voxroam/mesh": None}
    for topic in TOPICS:
        measured, target = rate([at for at, _ in came[topic]]), targets.get(topic, 1)
        by_cyclone = len(taken(readers[topic]))
        say(f"{topic}: {len(came[topic])} messages at {measured:.1f} Hz to rclpy, {by_cyclone} to Cyclone DDS")
        assert by_cyclone >= 2
        assert not (rig.is_timed and target) or 0.9 * target < measured < 1.1 * target, f"it should be {target:.1f} Hz"
    ages = [at - stamp_of(raw) for at, raw in came["/voxroam/odometry"]]
    say(f"odometry comes {1e3 * statistics.median(ages):.0f} ms after its stamp (median)")
    assert min(ages) > 0 and statistics.median(ages) < (0.1 if rig.is_timed else 5)
    assert len({stamp_of(raw) for _, raw in came["/voxroam/obstacles"]}) == len(came["/voxroam/obstacles"])

    def decoded(topic: str, which: slice) -> list[Any]:
        return [deserialize_message(raw, TOPICS[topic]) for _, raw in came[topic][which]]

    odometry, moving, fixed = decoded("/voxroam/odometry", slice(None)), links(tf), links(tf_static)
    check_odometry(odometry, moving["odom", "base_link"])
    bases = check_transforms(moving, fixed, poses, rig.trajectory(rig.folder / "maps/map-0001"))
    check_grid([grid for grid in decoded("/voxroam/map", slice(-3, None)) if grid.info.width > 1][-1])
    check_cloud(*decoded("/voxroam/obstacles", slice(-1, None)))
    check_mesh(decoded("/voxroam/mesh", slice(3)))
    path = [way for way in decoded("/voxroam/path", slice(-3, None)) if way.poses][-1]
    gaps = [
        np.linalg.norm(bases - matrix(at.pose.position, at.pose.orientation)[:3, 3], axis=1).min() for at in path.poses
    ]
    assert path.header.frame_id == "map" and len(gaps) > 5 and statistics.median(gaps) < 0.05, gaps
    said = [(it.message, it.level) for all in decoded("/diagnostics", slice(None)) for it in all.status[:1]]
    assert ("tracking", b"\0") in said, said


def check_odometry(odometry: list[Odometry], odom_from_base: dict[float, np.ndarray]) -> None:
    """Each message is the transform of its stamp, has covariances, and carries on from the last by its twist."""
    stamps = [seconds(message.header.stamp) for message in odometry]
    span = max(stamps[0], min(odom_from_base)), min(stamps[-1], max(odom_from_base))
    assert [at for at in stamps if span[0] <= at <= span[1]] == [
        at for at in odom_from_base if span[0] <= at <= span[1]
    ]
    poses = [matrix(message.pose.pose.position, message.pose.pose.orientation) for message in odometry]
    misses = []
    for message, at, pose, next_at, next_pose in zip(odometry, stamps, poses, stamps[1:], poses[1:]):
        assert (message.header.frame_id, message.child_frame_id) == ("odom", "base_link")
        assert np.allclose(odom_from_base.get(at, pose), pose)
        for covariance in (message.pose.covariance, message.twist.covariance):
            assert np.linalg.eigvalsh(covariance.reshape(6, 6)).min() > 0
        velocity = pose[:3, :3] @ [getattr(message.twist.twist.linear, axis) for axis in "xyz"]
        step = next_pose[:3, 3] - pose[:3, 3]
        misses.append(np.linalg.norm(step - velocity * (next_at - at)) / max(np.linalg.norm(step), 1e-3))
    assert statistics.median(misses) < 0.4, statistics.median(misses)


def check_transforms(moving: dict, fixed: dict, poses: list[dict], exported: dict[float, np.ndarray]) -> np.ndarray:
    """Composes the chain, finds each result among the socket's poses, and returns the base's places in the map."""
    assert set(moving) == {("map", "odom"), ("odom", "base_link")}
    assert list(fixed) == [("base_link", "camera_link"), ("camera_link", "camera_optical_frame")]
    base_from_link, link_from_optical = (list(link.values())[-1] for link in fixed.values())
    assert np.allclose(base_from_link[:3, 3], [0.2, 0.1, 0.3]) and np.allclose(link_from_optical[:3, 2], [1, 0, 0])
    poses = [pose for pose in poses if pose["map_frame"] == poses[-1]["map_frame"]]
    live = np.array([matrix(**pose["map"]) for pose in poses])
    offsets, errors, bases = [], [], []
    for at, map_from_odom in moving["map", "odom"].items():
        map_from_base = map_from_odom @ moving["odom", "base_link"][at]
        composed = map_from_base @ base_from_link @ link_from_optical
        if (same := np.flatnonzero(np.abs(live - composed).max(axis=(1, 2)) < 1e-7)).size == 1:
            own_time = poses[same[0]]["time"]
            offsets.append(at - own_time)
            bases.append(map_from_base[:3, 3])
            errors.append(np.linalg.norm((composed - exported.get(round(own_time, 4), np.nan))[:3, 3]))
    error = np.sqrt(np.nanmean(np.square(errors)))
    say(f"{len(errors)} of the socket's {len(poses)} poses in the final frame are what the transforms compose to")
    say(f"they are {100 * error:.2f} cm RMS from the exported trajectory, with no alignment")
    assert len(errors) > len(poses) / 2 and error < 0.05
    # Only the camera's lag, as the IMU comes to show it, may move the stamps.
    assert np.ptp(offsets) < 0.05
    return np.array(bases)


def check_grid(grid: OccupancyGrid) -> None:
    info = grid.info
    assert grid.header.frame_id == "map" and len(grid.data) == info.width * info.height
    assert info.origin.orientation.w == 1 and 0 < info.resolution < 0.2 and set(grid.data) == {-1, 0, 100}


def check_cloud(cloud: PointCloud2) -> None:
    assert [(field.name, field.offset, field.datatype) for field in cloud.fields] == [
        ("x", 0, 7),
        ("y", 4, 7),
        ("z", 8, 7),
    ]
    points = np.frombuffer(cloud.data, "<f4").reshape(cloud.width, 3)
    assert cloud.header.frame_id == "camera_optical_frame" and 0.2 < np.median(np.linalg.norm(points, axis=1)) < 10


def check_mesh(messages: list[MarkerArray]) -> None:
    """What RViz asks of a list of triangles."""
    assert messages[0].markers[0].action == Marker.DELETEALL
    assert all(len({(it.ns, it.id) for it in message.markers}) == len(message.markers) for message in messages)
    added = [it for message in messages for it in message.markers if it.action == Marker.ADD]
    assert added and all(it.type == Marker.TRIANGLE_LIST and it.scale.x == it.color.a == 1 for it in added)
    assert all(0 < len(it.points) == len(it.colors) and len(it.points) % 3 == 0 for it in added)


def cost(rig: Rig) -> None:
    """Plays the room with the node off and on, twice each, with nobody listening."""
    runs: dict[bool, list[tuple[float, float, float]]] = {False: [], True: []}
    for is_on in (False, True, True, False):
        shutil.rmtree(rig.folder / "maps", ignore_errors=True)
        voxroam = rig.voxroam(f"ros2.enabled = {str(is_on).lower()}", "--play", rig.room)
        threads, peak = {}, 0.0
        while not (ended := os.wait4(voxroam.process.pid, os.WNOHANG))[0]:
            with suppress(OSError, ValueError):
                peak = voxroam.peak_megabytes()
                for task in Path(f"/proc/{voxroam.process.pid}/task").iterdir():
                    if (task / "comm").read_text().startswith("ROS"):
                        threads[task.name] = int((task / "schedstat").read_text().split()[0]) * 1e-9
            time.sleep(0.5)
        assert ended[1] == 0
        runs[is_on].append((ended[2].ru_utime + ended[2].ru_stime, peak, sum(threads.values())))
    (cpu, memory, _), (cpu_on, memory_on, own) = (np.mean(runs[is_on], axis=0) for is_on in (False, True))
    say(f"CPU time: {cpu:.1f} s off and {cpu_on:.1f} s on, of which the node's threads took {100 * own / cpu:.1f}%")
    say(f"peak memory: {memory:.1f} MB off and {memory_on:.1f} MB on")
    assert 0 < own < 0.05 * cpu and memory_on - memory < 15
    assert not rig.is_timed or cpu_on < 1.05 * cpu
