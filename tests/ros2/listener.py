"""listener.py FILE subscribes to all of voxroam's topics, makes FILE.ready, and then FILE whenever odometry comes."""

import sys
import time
from pathlib import Path

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import OccupancyGrid, Odometry
from nav_msgs.msg import Path as Way
from rig import LATCHED, Ros
from sensor_msgs.msg import PointCloud2
from visualization_msgs.msg import MarkerArray

ros = Ros()
ros.listen(Odometry, "/voxroam/odometry", keep=lambda _: Path(sys.argv[1]).touch())
ros.listen(OccupancyGrid, "/voxroam/map", LATCHED, keep=len)
for kind, topic in [(PointCloud2, "obstacles"), (MarkerArray, "mesh"), (Way, "path")]:
    ros.listen(kind, f"/voxroam/{topic}", keep=len)
ros.listen(DiagnosticArray, "/diagnostics", keep=len)
Path(sys.argv[1]).with_suffix(".ready").touch()
time.sleep(600)
