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
    middle = stage.middle.round(2).tolist()
    view = manager["Views"]["Current"]
    grid = manager["Displays"][0]
    cell = 1
    view["Distance"], view["Pitch"], view["Yaw"] = (round(value, 3) for value in stage.orbit)
    view["Focal Point"] = dict(zip("XYZ", middle, strict=True))
    while cell * _CELLS < stage.extent:
        cell *= 10
    grid["Cell Size"] = cell
    grid["Offset"] = {"X": cell * round(middle[0] / cell), "Y": cell * round(middle[1] / cell)}
    path.write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")
