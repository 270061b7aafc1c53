"""The manual's examples run, and its tables agree with the code."""

import json
import re
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path

import pytest

from decomp_lqr_ros.cli.main import main, parser
from decomp_lqr_ros.gazebo.installation import IN_GAZEBO
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import load_scenario
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import KEYS
from manual import BLOCKS, PAGES, ROOT, TEXTS, commands

SIMULATED = 'with Fleet.simulated("gazebo") as'  # live/test_gazebo.py runs it as it stands
SLOW_PAGES = (
    "drones.md",
    "files.md",
    "leading.md",
    "lidar.md",
    "scenarios.md",
    "tutorial_gazebo.md",
    "tutorial_law.md",
    "tutorial_method.md",
    "tutorial_robots.md",
    "walls.md",
)
LINKING_FILES = {
    **PAGES,
    "CHANGELOG.md": ROOT / "CHANGELOG.md",
    "CONTRIBUTING.md": ROOT / "CONTRIBUTING.md",
}


def key_row(name):
    """The row that the table in scenarios.md must have for the scenario key ``name``."""
    default = json.dumps(KEYS[name]["default"]).strip('"').replace("null", "none")
    return f"| `{name}` | `{default}` | {KEYS[name]['description']} |".replace("*", r"\*")


def try_command(arguments):
    """Run what is quick and needs no ROS. Of the rest, check the arguments."""
    if arguments[:2] == ["decomp-lqr", "gazebo"] or "gazebo.launch.py" in arguments:
        resolve(load_scenario([*IN_GAZEBO, *(each for each in arguments if ":=" in each)]))
    elif arguments[:2] == ["ros2", "launch"]:
        resolve(load_scenario([each for each in arguments if ":=" in each]))
    elif arguments[:2] == ["decomp-lqr", "run"]:
        resolve(load_scenario(arguments[2:]))
    elif arguments[:2] in (["decomp-lqr", "bench"], ["decomp-lqr", "paper"]):
        parser().parse_args(arguments[1:])
    elif arguments[:2] == ["decomp-lqr", "discover"]:
        before_redirection = takewhile(lambda argument: argument != ">", arguments[1:])
        parser().parse_args(list(before_redirection))
    elif arguments[:1] == ["decomp-lqr"]:
        assert main(arguments[1:]) == 0, arguments


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=pytest.mark.long if name in SLOW_PAGES else ())
        for name, blocks in BLOCKS.items()
        if blocks
    ],
)
def test_the_examples_work_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").mkdir()
    variables = {}
    for language, text in BLOCKS[page]:
        # A block whose first line is a comment with a file name is saved as that file.
        named = re.match(r"# (\w+\.\w+)\n", text)
        if named:
            Path(named[1]).write_text(text, encoding="utf-8")
        if language == "yaml":
            resolve(load_scenario([f"scenario:={named[1]}"]))
        elif language == "python" and ("std_msgs" not in text or find_spec("std_msgs")):
            exec(text.replace("with Fleet() as", SIMULATED), variables)
        elif language == "text" and page == "tutorial_method.md":
            assert capsys.readouterr().out.endswith(text)
        elif language == "bash":
            for arguments in commands(text):
                try_command(arguments)


def test_the_messages_under_symptoms_are_ones_that_the_package_gives():
    files = ROOT.glob("decomp_lqr_ros/**/*.py")
    # Join string literals that continue on the next line.
    source = re.sub(r'"\s+f?"', "", "".join(file.read_text(encoding="utf-8") for file in files))
    symptoms = (
        row.split("|")[1] for row in re.findall(r"^\|.*", TEXTS["troubleshooting.md"], re.M)
    )
    messages = re.findall(r"`(.*?)`", " ".join(symptoms))
    # Names, numbers and extras are filled in at run time, so only the text between them is sought.
    parts = re.split(r"…|\d+|\[\w+\]", "…".join(messages))
    assert len(parts) > 20
    assert [part for part in parts if part.strip() not in source] == []


def test_the_scenario_page_has_every_key_as_declared_and_no_other():
    rows = re.findall(r"^\| `[\w.]+` \| `.*", TEXTS["scenarios.md"], re.M)
    assert rows == [key_row(name) for name in KEYS]


def test_every_shipped_scenario_and_every_topic_is_documented():
    for file in ROOT.glob("config/*.yaml"):
        assert f"`{file.stem}`" in TEXTS["scenarios.md"]
    for name, topic in vars(topics).items():
        if name.isupper():
            assert re.search(f"`/?{topic}`", TEXTS["topics.md"]), topic


def test_the_tests_that_the_theory_page_names_exist():
    sources = (file.read_text(encoding="utf-8") for file in ROOT.glob("test/*/test_*.py"))
    tests = " ".join(re.findall(r"def (test_\w+)", "".join(sources)))
    table = TEXTS["theory.md"].partition("| Paper |")[2].partition("\n\n")[0]
    words = re.findall(r"`(\w+)`", "".join(row.split("|")[-2] for row in table.splitlines()))
    assert words
    assert [word for word in words if word not in tests] == []


def anchors(file):
    """The anchors that GitHub gives to the headings of a Markdown file."""
    titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8").lower(), re.M)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("page", LINKING_FILES)
def test_links_lead_somewhere(page):
    file = LINKING_FILES[page]
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", file.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = file.parent / path if path else file
        assert target.exists(), path
        if anchor:
            assert anchor in anchors(target)
