import pytest

from decomp_lqr_ros import DecompLqrError, solve
from decomp_lqr_ros.errors import DecompLqrWarning
from decomp_lqr_ros.readers.resolve import resolve
from decomp_lqr_ros.readers.scenario_file import config_folder, load_scenario
from decomp_lqr_ros.run_folder.folder import create_run_folder
from decomp_lqr_ros.scenario.keys import Scenario
from support import paper_problem, point_mass

CLEAN = "agents: 4\nrate: 50.0\nshape: wedge\nplant:\n  mass: 2.0\nlearning:\n  refine: false\n"
BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join(['*' + old] * 9)}]\n"
    for old, new in zip("abcdefg", "bcdefgh", strict=True)
)


@pytest.fixture
def loaded(tmp_path):
    def load(text, *words, encoding="utf-8"):
        (tmp_path / "scenario.yaml").write_text(text, encoding=encoding)
        return load_scenario([f"scenario:={tmp_path}/scenario.yaml", *words])

    return load


def test_the_shipped_default_is_the_default():
    assert load_scenario(["scenario:=formation"]) == Scenario(name="formation")


@pytest.mark.parametrize("path", sorted(config_folder().glob("*.yaml")), ids=lambda path: path.stem)
def test_a_run_folder_holds_the_same_scenario_with_its_files(path, tmp_path):
    scenario = load_scenario([f"scenario:={path.stem}", f"out:={tmp_path}/run"])
    create_run_folder(scenario).rename(tmp_path / "moved")
    again = load_scenario([f"scenario:={tmp_path}/moved/scenario.yaml"])
    assert (
        resolve(again).fingerprint
        == resolve(scenario).fingerprint
        != resolve(load_scenario(["seed:=1"])).fingerprint
    )
    assert again.out is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "Agents: 4.0\nrate: 5e1\nshape: WEDGE\nplant.mass: 2\nLearning: {refine: No}\n",
        '{"agents": "4", "shape": "wedge", "plant": {"mass": 2}, "learning": {"refine": false}}',
        "/**:\n  ros__parameters:\n" + "".join(f"    {line}\n" for line in CLEAN.splitlines()),
        CLEAN.replace(" ", "\xa0"),
        "---\n" + CLEAN.replace("\n", " # a remark\r\n") + "cost:\nspacing:\n",
    ],
)
def test_a_scenario_reads_the_same_however_it_was_typed(loaded, text, encoding):
    assert loaded(text, encoding=encoding) == loaded(CLEAN)


def test_words_override_the_file_and_paths_are_relative_to_it(loaded, tmp_path):
    scenario = loaded(CLEAN + "path: way.csv\n", "plant.mass:=3", "agents:=on,no")
    assert (scenario.plant.mass, scenario.shape, scenario.names) == (3, "wedge", ("on", "no"))
    assert scenario.path == str(tmp_path / "way.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("agnets: 3", r"agnets is not a scenario key\. Did you mean agents\?"),
        ("mass: 3", r"Did you mean plant\.mass\?"),
        ("plant: {mas: 3}", r"Did you mean plant\.mass\? The keys are plant\.mass, plant\.drag"),
        (
            "learning: {method: magic}",
            "learning.method is 'magic'; the choices are regression, adp",
        ),
        ("graph: rnig", r"ring, line, grid, star, complete, random\. Did you mean ring\?"),
        ("rate: .nan", "rate is '.nan'; it must be a number"),
        ("agents: 2.5", "a count of at least 1"),
        ("agents: [a, a]", "a is named twice"),
        ("agents: [a, 2-fast]", "'2-fast' is no valid name"),
        ("rate: 10\nrate: 20", "line 2: the key rate is given twice"),
        ("plant.mass: 1\nplant: {mass: 2}", "plant.mass is given twice"),
        ("plant: 3", "plant is a section"),
        ("plant: {reversed: agent_99}", "plant.reversed names agent_99"),
        ("schedule: [{tiem: 3}]", r"Did you mean time\?"),
        ("plant: {stalls: [1, 2]}", "a stall must end before the next"),
        ("cost: {anchor: 0}", "cost.anchor: .*Theorem 5.*Add an anchor"),
        ("cost: {Q0: [1, 1]}", r"cost.Q0 must have shape"),
        ("cost: {R0: [[1, 2], [0, 1]]}", "cost.R0: R0 must be symmetric"),
        ("spacing: 0.1", "tighter than control.safe_distance"),
        ("robots: {source: external, drive: differential}", "needs robots.command twist"),
        ("robots: {source: external, smoothing: 0.2}", "smoothing needs robots.command twist"),
        ("schedule: [{time: 1, goal: [0, 0, 90]}]", "looks like degrees"),
        ("robots: {each: {agent_0: {start: [0, 0, 180]}}}", "looks like degrees"),
        ("- a list", "lines of key: value"),
        ("plant:\n\tmass: 1", "line 2: .*Indent with spaces"),
        ("agents: !!python/object/apply:os.getpid []", "tag .* is not allowed"),
        ("a: " + "[" * 5000, "nested more than|nesting depth"),
        ("a: &a [*a]", "aliases expand too far"),
        pytest.param(BOMB, "aliases expand too far", id="aliases"),
        pytest.param("#" * 2**21, "larger than the limit", id="size"),
    ],
    ids=lambda value: value[:30],
)
def test_a_faulty_scenario_is_refused_with_its_cause(loaded, text, message):
    with pytest.raises(DecompLqrError, match=message):
        resolve(loaded(text))


def test_a_value_that_the_shell_split_is_to_be_quoted():
    with pytest.raises(DecompLqrError, match="in quotes"):
        load_scenario(["plant.push:=[0.3,", "0]"])


def test_a_gain_for_another_fleet_is_refused(tmp_path):
    solve(paper_problem(5), *point_mass()).save(tmp_path / "gain.npz")
    with pytest.raises(DecompLqrError, match=r"another fleet: 5 agents .* not 12"):
        resolve(load_scenario([f"gain:={tmp_path}/gain.npz"]))
    with pytest.raises(DecompLqrError, match=r"needs agents beyond control\.hops"):
        resolve(load_scenario([f"gain:={tmp_path}/gain.npz", "agents:=5", "control.hops:=1"]))


def test_a_ros_parameter_file_sets_keys_between_the_scenario_and_the_words(tmp_path):
    (tmp_path / "lab.yaml").write_text(
        "/**: {ros__parameters: {rate: 10, seed: 3, robot_description: x}}\n"
        "amcl: {ros__parameters: {spacing: 9}}\n"
        "lab: {coordinator: {ros__parameters: {control: {max_speed: 0.3}, path: lap.csv}}}\n"
    )
    ros = ["--ros-args", "--params-file", str(tmp_path / "lab.yaml"), "-p", "agents:=5"]
    found = load_scenario(["scenario:=turtlebot3", "seed:=4", "robots.each:={}", *ros])
    assert (found.rate, found.seed, found.spacing, found.agents) == (10, 4, 0.8, 5)
    assert (found.control.max_speed, found.path) == (0.3, str(tmp_path / "lap.csv"))


def test_an_empty_file_and_a_blank_weight_are_warned_of(tmp_path):
    (tmp_path / "empty.yaml").write_text("# agents: 3\n")
    with pytest.warns(DecompLqrWarning, match="sets no key"):
        load_scenario([f"scenario:={tmp_path}/empty.yaml"])
    (tmp_path / "links.csv").write_text("source,target,weight\n0,1,2\n1,2,\n")
    with pytest.warns(DecompLqrWarning, match="line 3: a blank weight is 1"):
        resolve(load_scenario(["agents:=3", f"graph:={tmp_path}/links.csv"]))
