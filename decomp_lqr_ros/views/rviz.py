"""rviz's configuration, with a camera and a grid that fit one scenario."""

from pathlib import Path

import yaml

from decomp_lqr_ros.readers.scenario_file import config_folder
from decomp_lqr_ros.views.stage import Stage

_CELLS = 40  # of the grid on each side, which are 1 m wide, or ten times that as often as needed


def write_rviz_config(stage: Stage, path: Path) -> None:
    """Write the shipped configuration to ``path``, with its view on ``stage``."""
    config = yaml.safe_load((config_folder() / "formation.rviz").read_text(encoding="utf-8"))
    manager = config["Visualization Manager"]
    x, y, z = stage.middle.round(2).tolist()
    distance, pitch, yaw = stage.orbit
    view = manager["Views"]["Current"]
    view["Distance"] = round(distance, 3)
    view["Pitch"] = round(pitch, 3)
    view["Yaw"] = round(yaw, 3)
    view["Focal Point"] = {"X": x, "Y": y, "Z": z}

    grid = manager["Displays"][0]
    cell = 1
    while cell * _CELLS < stage.extent:
        cell *= 10
    grid["Cell Size"] = cell
    grid["Offset"] = {"X": cell * round(x / cell), "Y": cell * round(y / cell)}
    path.write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")
