"""Opens a map and its exports with readers that share no code with voxroam: cross_check.py VOXROAM MAP"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import read_map
import trimesh
import yaml
from PIL import Image
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

EXPORTS = ["--trajectory t.txt --mesh m.ply --cloud c.ply --grid g.yaml --report r.html", "--mesh m.glb"]
BROWSER = [
    "chromium",
    "--headless",
    "--no-sandbox",
    "--no-first-run",
    "--disable-background-networking",
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    "--enable-logging=stderr",
    "--window-size=1400,1000",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


def check_log(folder: Path, out: Path, mesh: trimesh.Trimesh) -> None:
    """The documented format gives the exported trajectory, and images that lie on the mesh."""
    stored, exported = read_map.Map(folder), np.loadtxt(out / "t.txt")
    times, poses = (np.array(column) for column in zip(*stored.trajectory))
    assert np.allclose(times * 1e-9, exported[:, 0], rtol=0, atol=1e-6)
    assert np.allclose(poses[:, :3, 3], exported[:, 1:4], rtol=0, atol=1e-5)
    assert np.allclose(poses[:, :3, :3], Rotation.from_quat(exported[:, 4:]).as_matrix(), atol=1e-6)
    keyframe, (fx, fy, cx, cy), depth, luma = read_map.view(stored.views[min(stored.views)])
    rows, columns = np.nonzero(depth)
    z = depth[rows, columns]
    points = np.c_[(columns - cx) / fx * z, (rows - cy) / fy * z, z, np.ones_like(z)] @ stored.poses[keyframe].T
    distances, nearest = KDTree(mesh.vertices).query(points[:, :3])
    assert np.median(distances) < 0.02
    if luma is not None:
        assert np.corrcoef(luma[rows, columns], mesh.visual.vertex_colors[nearest, 1])[0, 1] > 0.7


def check_files(out: Path, mesh: trimesh.Trimesh) -> None:
    (glb,) = trimesh.load(out / "m.glb", process=False).geometry.values()
    assert np.array_equal(glb.vertices, mesh.vertices) and np.array_equal(glb.faces, mesh.faces)
    cloud = trimesh.load(out / "c.ply", process=False).metadata["_ply_raw"]["vertex"]["data"]
    agreement = (np.c_[cloud["nx"], cloud["ny"], cloud["nz"]] * mesh.vertex_normals).sum(axis=1)
    assert np.median(agreement) > 0.95 and (cloud["radius"] > 0).all()
    grid = yaml.safe_load((out / "g.yaml").read_text())
    assert set(np.unique(Image.open(out / grid["image"]))) == {0, 205, 254}
    assert grid["free_thresh"] < (255 - 205) / 255 < grid["occupied_thresh"]


def check_report(out: Path) -> None:
    """The page's policy forbids every request, and Chromium logs any attempt to the console."""
    options = [f"--user-data-dir={out}/browser", f"--screenshot={out}/r.png", (out / "r.html").as_uri()]
    log = subprocess.run(BROWSER + options, check=True, capture_output=True, text=True, timeout=300).stderr
    # Software rendering remarks on its own speed when the screenshot is read back.
    complaints = [line for line in log.splitlines() if "CONSOLE" in line and "GL Driver Message" not in line]
    assert not complaints, complaints
    middle = np.array(Image.open(out / "r.png").convert("RGB"))[200:650, 100:850]
    assert (middle.max(axis=2) > 70).mean() > 0.05, "the 3D view is empty"


def main(voxroam: Path, folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch)
        for options in EXPORTS:
            subprocess.run([voxroam, "export", folder, *options.split()], check=True, cwd=out)
        mesh = trimesh.load(out / "m.ply", process=False)
        assert isinstance(mesh, trimesh.Trimesh)
        check_log(folder, out, mesh)
        check_files(out, mesh)
        check_report(out)
    print(f"{folder.name}: the log, PLY, GLB, cloud, grid and report all read as they should")


if __name__ == "__main__":
    main(*(Path(argument).resolve() for argument in sys.argv[1:]))
