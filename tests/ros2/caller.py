"""Makes a file, and pauses voxroam as soon as it can be reached: caller.py FILE [cyclone]."""

import sys
from pathlib import Path

from cyclone import Cyclone
from rig import Ros

node = Cyclone() if sys.argv[2:] else Ros()
Path(sys.argv[1]).touch()
reply = node.call("/voxroam/pause")
if isinstance(node, Ros):
    node.close()
sys.exit(not reply.success)
