"""Transforms against SciPy's rotations."""

from types import SimpleNamespace as Fields

import numpy as np
from scipy.spatial.transform import Rotation

from decomp_lqr_ros.formation.transforms import TransformTree


def test_a_frame_is_found_across_the_branches_of_a_tree():
    rng, tree, true = np.random.default_rng(0), TransformTree("map"), {"earth": np.eye(4)}
    links = [("earth", "map", 0), ("earth", "odom", 4), ("odom", "base", 7), ("base", "mast", 0)]
    for parent, child, second in links:
        turn, shift = Rotation.from_rotvec(rng.normal(size=3)), rng.normal(size=3)
        true[child] = true[parent] @ np.block([[turn.as_matrix(), shift[:, None]], [0, 0, 0, 1]])
        parts = (Fields(**dict(zip("xyzw", v, strict=False))) for v in (shift, turn.as_quat()))
        transform = Fields(**dict(zip(("translation", "rotation"), parts, strict=True)))
        header = Fields(frame_id=f"/{parent}", stamp=Fields(sec=second, nanosec=0))
        tree.add(Fields(header=header, child_frame_id=child, transform=transform), not second)
    (pose, stamp), expected = tree.lookup("mast", "map"), np.linalg.inv(true["map"]) @ true["mast"]
    np.testing.assert_allclose(pose[:3], expected[:3, 3])
    np.testing.assert_allclose(Rotation.from_quat(pose[3:]).as_matrix(), expected[:3, :3])
    assert stamp == 7
    assert tree.lookup("elsewhere", "map") is None
