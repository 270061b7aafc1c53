"""Maps in map_server's format."""

import numpy as np
import pytest
import yaml
from PIL import Image

from decomp_lqr_ros import DecompLqrError
from decomp_lqr_ros.readers.map_file import read_map
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.run_folder.folder import create_run_folder

SHADES = np.array([[0, 100, 205, 254], [254, 254, 254, 254]], np.uint8)


def written(folder, image=None, name="map.pgm", **changes):
    (image or Image.fromarray(SHADES)).save(folder / name)
    settings = {"image": name, "resolution": 0.05, "origin": [1, 2, 0.5], "negate": 0}
    settings |= {"occupied_thresh": 0.65, "free_thresh": 0.196, "comment": "passed over"} | changes
    given = {key: value for key, value in settings.items() if value is not None}
    (folder / "map.yaml").write_text(yaml.safe_dump(given))
    return folder / "map.yaml"


@pytest.mark.parametrize(
    ("changes", "top_row"),
    [
        ({}, [1, 1, 1, 0]),
        ({"free_thresh": 0.25}, [1, 1, 0, 0]),
        ({"negate": True}, [0, 1, 1, 1]),
        ({"mode": "scale", "occupied_thresh": 0.99}, [1, 0, 0, 0]),
        ({"mode": "raw"}, [0, 1, 1, 1]),
    ],
)
def test_thresholds_negate_and_modes_decide_what_is_free(tmp_path, changes, top_row):
    grid = read_map(written(tmp_path, **changes))
    assert grid.blocked[1].tolist() == top_row
    assert (grid.cell, grid.origin.tolist()) == (0.05, [1, 2, 0.5])


def test_colours_sixteen_bits_and_transparency(tmp_path):
    rgba = np.dstack([SHADES] * 3 + [np.array([[255] * 4, [255, 0, 255, 255]], np.uint8)])
    found = read_map(written(tmp_path, Image.fromarray(rgba), "map.png"))
    assert found.blocked.tolist() == [[0, 1, 0, 0], [1, 1, 1, 0]]
    found = read_map(written(tmp_path, Image.fromarray(SHADES * np.uint16(257)), "map.png"))
    assert found.blocked.tolist() == [[0, 0, 0, 0], [1, 1, 1, 0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"resolution": 0}, "in resolution, it must be a number above 0"),
        ({"origin": None}, "a map needs origin"),
        ({"name": "big.png", "image": Image.new("1", (4001, 4000))}, "limit is 16,000,000"),
    ],
)
def test_a_bad_map_is_refused_with_the_cause(tmp_path, changes, message):
    with pytest.raises(DecompLqrError, match=message):
        read_map(written(tmp_path, **changes))


@pytest.mark.parametrize("content", [b"", b"P5 40 40 255 short", b"no image"])
def test_a_damaged_image_is_named(tmp_path, content):
    path = written(tmp_path)
    (tmp_path / "map.pgm").write_bytes(content)
    with pytest.raises(DecompLqrError, match=r"map\.pgm: it is damaged"):
        read_map(path)


def test_a_run_folder_keeps_the_map_and_its_image(tmp_path):
    scenario = load_scenario([f"map:={written(tmp_path)}", f"out:={tmp_path}/run"])
    folder, fingerprint = create_run_folder(scenario), resolve(scenario).fingerprint
    (tmp_path / "map.pgm").unlink()
    assert resolve(load_scenario([f"scenario:={folder}/scenario.yaml"])).fingerprint == fingerprint
