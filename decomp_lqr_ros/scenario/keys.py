"""Every scenario key, declared once with its default, its reader and its description."""

import copy
import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any

from decomp_lqr_ros.errors import InputError
from decomp_lqr_ros.formation.graphs import GRAPHS
from decomp_lqr_ros.formation.shapes import SHAPES
from decomp_lqr_ros.learning.policies import DATA, METHODS
from decomp_lqr_ros.lqr import decomposition
from decomp_lqr_ros.lqr.neighbours.design import MAX_HOPS
from decomp_lqr_ros.robots.kinds import drives
from decomp_lqr_ros.scenario import values as v

_POSITIVE = v.number(0, above=True)
_AT_LEAST_ZERO = v.number(0)
_SHAPE = v.choice_or_file(*SHAPES)
_FILE = v.optional(v.text)
_GRAPH = v.choice_or_file(*GRAPHS)
_POSE = v.listed(v.number(), 2, 3, 4)
_POINT = v.listed(v.number(-1e6, 1e6), 2)
_OBSTACLES = v.listed(
    v.entry(centre=_POINT, radius=v.number(0, 1e4, above=True), points=v.listed(_POINT))
)
_LIDAR = v.entry(
    driver=v.choice("ideal", "lds01", "lds02", "rplidar", "ld19"),
    range_min=v.number(0, 0.49),
    view=v.number(0.1, 6.3),
    rate=v.number(1, 50),
    range=v.number(0.5, 30),
    noise=v.number(0, 0.1),
    body=v.number(0, 1),
)
_RADIUS = v.number(0, 10, above=True)
_WEIGHTS = v.automatic(v.weights)
_STATE = v.choice("odometry", "pose", "tf")
_COMMAND = v.choice("wrench", "twist", "twist_stamped")

FAULTS = (
    "swapped_axes",
    "other_command_frame",
    "blocked",
    "unpowered",
    "one_wheel",
    "gust",
    "other_twist_frame",
    "zero_twist",
    "spike",
    "y_up",
    "clock",
    "silent",
    "frozen",
    "zeros",
    "swapped",
    "jump",
    "restart",
    "yaw_flip",
    "ghost",
    "mirrored",
    "driven",
    "no_reverse",
    "late",
    "yaw_about_x",
    "height",
    "reset",
    "slow",
    "no_scan",
    "car_like",
    "noisy",
    "slipping",
    "empty_scan",
    "invalid_scan",
    "frozen_scan",
    "late_scan",
    "masked_sector",
    "dead_sector",
    "stray_returns",
    "own_posts",
    "mirrored_scan",
    "turned_scan",
    "shifted_scan",
)
"""The kinds in ``plant.faults``."""


def _drive(value: Any) -> str:
    """Read ``robots.drive``. The kinds are looked up late, so that a new one is a choice too."""
    return v.choice(*drives())(value)


def _quorum(value: Any) -> int | str:
    return "all" if str(value).strip().lower() == "all" else v.whole(1, 10**9)(value)


def _lidar(value: Any) -> dict[str, Any] | None:
    """Read ``plant.lidar``: a mapping, true for the defaults, or false for none."""
    if isinstance(value, dict):
        return _LIDAR(value)
    return {} if v.truth(value) else None


def key(default: Any, read: v.Reader, description: str) -> Any:
    """Declare a scenario key as a dataclass field. ``read`` checks and converts its value."""
    details = {"default": default, "read": read, "description": description}
    return field(default_factory=lambda: copy.copy(default), metadata=details)


@dataclass(frozen=True)
class Plant:
    """The simulated robots. No role is ever handed this section."""

    mass: float = key(1.0, v.number(1e-3, 1e5), "Each robot's mass, in kg")
    drag: float = key(1.0, _AT_LEAST_ZERO, "Drag in N·s/m; 0 is the pure double integrator")
    spread: float = key(
        0.0, v.number(0, 0.99), "Each parameter of a robot varies by ± this fraction"
    )
    noise: tuple[float, float] = key(
        (0.0, 0.0), v.listed(_AT_LEAST_ZERO, 2), "Sensor noise σ of position (m) and velocity (m/s)"
    )
    push: tuple[float, ...] = key(
        (0.0, 0.0),
        v.listed(v.number(), 2, 3),
        "A steady disturbance force on every robot, in N, such as wind",
    )
    friction: float = key(0.02, v.number(0, 2), "Coulomb friction on the floor, in MuJoCo only")
    reversed: tuple[str, ...] = key((), v.listed(v.text), "Robots that are wired backwards")
    changes: tuple[dict[str, Any], ...] = key(
        (),
        v.listed(
            v.entry(
                "time",
                "agents",
                "mass",
                time=_AT_LEAST_ZERO,
                agents=v.listed(v.text),
                mass=_POSITIVE,
            )
        ),
        "Entries {time, agents, mass}: at that time those robots' mass is multiplied by mass",
    )
    faults: tuple[dict[str, Any], ...] = key(
        (),
        v.listed(
            v.entry(
                "agents",
                "kind",
                agents=v.listed(v.text),
                kind=v.choice(*FAULTS),
                time=_AT_LEAST_ZERO,
                seconds=_POSITIVE,
                size=v.number(),
            )
        ),
        "Entries {agents, kind, time, seconds, size}: a fault of those robots or their sensors",
    )
    latency: float | None = key(
        None,
        v.optional(v.number(0, 3)),
        "Seconds until a command acts; none is 0.08 for twists, 0 for forces",
    )
    state_rate: float | None = key(
        None,
        v.optional(v.number(0.8, 1000)),
        "States a second from each robot; none is the control rate",
    )
    localiser: str = key(
        "merged",
        v.choice("merged", "frame", "separate"),
        "The pose in the map is merged into the state, moves odometry's frame, or is separate",
    )
    wander: tuple[float, float] = key(
        (0.0, 2.0),
        v.listed(_AT_LEAST_ZERO, 2),
        "An error of the pose in the map that wanders: its σ (m) and its time constant (s)",
    )
    corrections: float = key(
        0.0, _AT_LEAST_ZERO, "The largest correction of that pose, in m: one a second of motion"
    )
    stated: float = key(0.0, _AT_LEAST_ZERO, "The σ, in m, that a state's covariance gives")
    drift: float = key(0.0, v.number(-0.5, 1), "The share by which odometry miscounts")
    miscount: tuple[float, float, float] = key(
        (0.0, 0.0, 0.0),
        v.listed(v.number(0, 0.5), 3),
        "Each robot's own error on top, up to ± these: shares of its distance and turn, and rad/m",
    )
    lidar: dict[str, Any] | None = key(
        None,
        v.optional(_lidar),
        "true gives each robot a lidar; or {driver, view, rate, range, range_min, noise, body}",
    )
    obstacles: tuple[dict[str, Any], ...] = key(
        (), _OBSTACLES, "Obstacles that the fleet is not told of"
    )
    walkers: tuple[dict[str, Any], ...] = key(
        (),
        v.listed(v.entry("points", points=v.listed(_POINT), speed=_POSITIVE, time=_AT_LEAST_ZERO)),
        "Entries {points, speed, time}: people who walk to and fro from that time on",
    )
    lag: float = key(0.1, v.number(0, 5), "For twists: the time constant of the speed, in s")
    acceleration: tuple[float, float] = key(
        (2.5, 3.2), v.listed(_POSITIVE, 2), "For twists: the rate limits, in m/s² and rad/s²"
    )
    dead_band: tuple[float, float] = key(
        (0.02, 0.1),
        v.listed(_AT_LEAST_ZERO, 2),
        "For twists: smaller commands count as zero, in m/s and rad/s",
    )
    bandwidth: tuple[float, float] = key(
        (3.0, 5.0), v.listed(_POSITIVE, 2), "For drones: the velocity loop, in rad/s, across and up"
    )
    scale: float = key(1.0, v.number(0.1, 10), "For twists: the true speed over the commanded one")
    track: float = key(
        0.0,
        _AT_LEAST_ZERO,
        "Metres between two wheels that each have the speed limit; 0 is no such limit",
    )
    leader: tuple[dict[str, Any], ...] = key(
        (),
        v.listed(v.entry("time", time=_AT_LEAST_ZERO, speed=v.number(), turn=v.number())),
        "Entries {time, speed, turn}: how the leader is driven from then on, in simulate only",
    )
    loss: float = key(0.0, v.number(0, 0.9), "Share of best-effort messages lost, in simulate only")
    delay: float = key(0.0, v.number(0, 1), "Seconds that each message takes, in simulate only")
    jitter: float = key(0.0, v.number(0, 1), "By how many seconds that varies either way")
    stalls: tuple[float, float] = key(
        (0.0, 0.0),
        v.listed(_AT_LEAST_ZERO, 2),
        "Every so many seconds, no message gets through for so many, in simulate only",
    )


@dataclass(frozen=True)
class Cost:
    """The weights Q = (diag(anchor) + L)⊗Q0 and R = G2⊗R0."""

    anchor: Any = key(0.5, v.weights, "Weight on each robot's own error: a number, or one each")
    Q0: Any = key(
        "auto", _WEIGHTS, "Weight on positions, then velocities: number, diagonal or matrix"
    )
    R0: Any = key("auto", _WEIGHTS, "Weight on one robot's input: number, diagonal or matrix")
    G2: Any = key(1.0, v.weights, "Coupling of the robots' inputs: number, diagonal or matrix")


@dataclass(frozen=True)
class Learning:
    """How the gain is learned."""

    method: str = key(
        "regression",
        v.choice(*METHODS, "none"),
        "regression, the paper's adp, or none to keep the given gain",
    )
    data: str = key("modal", v.choice(*DATA), "modal, or agent: mode i learns from agent i's data")
    decomposition: str = key(
        "congruence", v.choice(*decomposition.METHODS), "congruence, or the paper's orthogonal"
    )
    learners: int = key(2, v.whole(1, 16), "Learner nodes, which share out the clusters")
    refine: bool = key(True, v.truth, "Refine the gain for unequal robots")
    probing: float = key(0.7, v.number(0, 1), "The probing signal's peak, as a share of the limit")
    timeout: float = key(20.0, v.number(5), "The longest spell of probing, in seconds")


@dataclass(frozen=True)
class Control:
    """Limits on what the robots are asked to do."""

    max_force: float = key(5.0, _POSITIVE, "The largest force on a robot, in N")
    max_speed: float = key(1.5, _POSITIVE, "The speed limit, in m/s")
    safe_distance: float = key(
        0.3, _AT_LEAST_ZERO, "The least distance between robots that have no radius, in m"
    )
    shape_tolerance: float | None = key(
        None,
        v.optional(_POSITIVE),
        "Metres by which two robots' distance may differ from the shape's, which is then rigid",
    )
    reference: str = key(
        "smooth",
        v.choice("smooth", "step"),
        "smooth; or step, which jumps to the slots as in the paper",
    )
    hops: int | None = key(
        None, v.optional(v.whole(0, MAX_HOPS)), "Use the neighbour-only gain with this many hops"
    )


@dataclass(frozen=True)
class Robots:
    """Where the robots are, and the topics and messages that they use."""

    source: str = key(
        "builtin",
        v.choice("builtin", "mujoco", "gazebo", "external"),
        "builtin, mujoco, gazebo or external",
    )
    state: str = key("odometry", _STATE, "What robots report: odometry, pose or tf")
    command: str = key("wrench", _COMMAND, "What robots take: wrench, twist or twist_stamped")
    drive: str = key("holonomic", _drive, "holonomic or differential")
    twist_frame: str = key(
        "body",
        v.choice("body", "world"),
        "The frame of odometry's twist: body, or world if the driver errs",
    )
    command_frame: str = key(
        "body", v.choice("body", "world"), "The frame of twist commands: body or world"
    )
    look_ahead: float | None = key(
        None,
        v.optional(_POSITIVE),
        "The point of a differential drive that holds the slot, in m before its axle",
    )
    radius: float | None = key(
        None,
        v.optional(_RADIUS),
        "Each robot's radius, in m; none is half of control.safe_distance",
    )
    reverse: bool = key(True, v.truth, "false: a differential drive is never driven backwards")
    max_turn_rate: float = key(2.84, _POSITIVE, "A differential drive's limit, in rad/s")
    smoothing: float = key(
        0.0, v.number(0, 5), "Seconds of lag added to twists; 0 adds what learning needs"
    )
    state_topic: str | None = key(
        None,
        v.optional(v.topic),
        "Replaces {agent}/odom, {agent}/pose or the tf frame, for every robot",
    )
    command_topic: str | None = key(
        None, v.optional(v.topic), "Replaces {agent}/force or {agent}/cmd_vel, for every robot"
    )
    scan: str = key(
        "auto",
        v.choice("auto", "false", synonyms=v.TRUTHS | dict.fromkeys(("true", "yes", "on"), "auto")),
        "auto uses {agent}/scan where it is published; or false",
    )
    each: dict[str, dict[str, Any]] = key(
        {},
        v.by_name(
            v.entry(
                state_topic=v.topic,
                command_topic=v.topic,
                scan_topic=v.topic,
                start=_POSE,
                guessed_start=_POSE,
                drive=_drive,
                command=_COMMAND,
                state=_STATE,
                max_speed=_POSITIVE,
                radius=_RADIUS,
                reverse=v.truth,
            )
        ),
        "By robot: its start pose [x, y, (z,) heading] or an unconfirmed guessed_start, and its "
        "own drive, command, state, max_speed, radius, reverse, state_topic, command_topic or "
        "scan_topic",
    )
    per_process: int | None = key(
        None, v.optional(v.whole(1, 10**6)), "Agent nodes in one process; none chooses by the cores"
    )

    def given_radius(self, name: str) -> float | None:
        """Return one robot's radius, if the scenario gives any."""
        return self.each.get(name, {}).get("radius", self.radius)

    def start(self, name: str) -> tuple[float, ...] | None:
        """Return the numbers of one robot's start pose, if the scenario gives any."""
        return self.each.get(name, {}).get("start")

    def of(self, name: str) -> "Robots":
        """Return this section with the values that ``each`` gives one robot."""
        own = self.each.get(name, {})
        chosen = {key: own[key] for key in ("drive", "command", "state", "reverse") if key in own}
        return replace(self, **chosen) if chosen else self


@dataclass(frozen=True)
class Scenario:
    """One run's settings."""

    agents: int | tuple[str, ...] = key(12, v.agents, "A count (agent_0, …) or a list of names")
    quorum: int | str = key(
        "all", _quorum, "How many of the agents must be ready for the fleet to start"
    )
    dimensions: int = key(2, v.whole(2, 3), "2 or 3")
    graph: str = key("ring", _GRAPH, f"{', '.join(GRAPHS)}, or a file")
    shape: str = key("circle", _SHAPE, f"{', '.join(SHAPES)}, or a file of x,y[,z] rows in metres")
    spacing: float = key(
        1.0, v.number(0, 1e4, above=True), "Metres between a built-in shape's slots"
    )
    path: str | None = key(None, _FILE, "A file of waypoints for the formation")
    schedule: tuple[dict[str, Any], ...] = key(
        (),
        v.listed(v.entry("time", time=_AT_LEAST_ZERO, shape=_SHAPE, goal=_POSE, graph=_GRAPH)),
        "Entries {time, shape, goal, graph}: a new shape, goal [x, y, (z,) heading] or graph",
    )
    leader: str | None = key(
        None,
        v.optional(v.name),
        "A robot outside agents, whose pose carries the shape. It is never commanded",
    )
    leader_heading: bool = key(
        True, v.truth, "The shape turns with the leader; false follows only its position"
    )
    frame: str = key("map", v.frame, "The world frame")
    arena: tuple[float, ...] | None = key(
        None,
        v.optional(v.listed(v.number(-1e6, 1e6), 4, 6)),
        "[xmin, xmax, ymin, ymax], with zmin, zmax in 3-D: no robot leaves it",
    )
    obstacles: tuple[dict[str, Any], ...] = key(
        (),
        _OBSTACLES,
        "Circles {centre, radius} and polygons {points}, in the world frame",
    )
    map: str | None = key(
        "/map",
        v.optional(v.topic_or_yaml),
        "A latched OccupancyGrid topic, which may stay silent; a map_server YAML file; or none",
    )
    altitude: float | None = key(
        None,
        v.optional(v.number(0.4, 1000)),
        "The robots are drones: they take off to this height, which is added to every slot's z",
    )
    rate: float = key(50.0, v.number(5, 1000), "The control rate, in Hz")
    duration: float = key(
        0.0,
        _AT_LEAST_ZERO,
        "Seconds from when all agents are ready; 0 is until Ctrl-C, or 30 in simulate",
    )
    seed: int = key(
        0, v.whole(0, 2**32 - 1), "Seeds the probing, the random graph and the simulation"
    )
    out: str | None = key(None, _FILE, "The run folder; none makes a new one under runs/")
    name: str | None = key(None, _FILE, "For the report; none is that of the scenario's file")
    gain: str | None = key(None, _FILE, "A saved gain to start from, or a plain K to keep")
    controller: str | None = key(
        None, v.optional(v.named_object), "file.py:name or module:name, a law in the place of K*"
    )
    max_megabytes: float = key(
        500.0, v.number(5), "The run folder's bound, within which a long run's log is thinned"
    )
    report: bool = key(True, v.truth, "Write report.html when the run ends")
    rviz: str = key(
        "auto",
        v.choice("auto", "true", "false", synonyms=v.TRUTHS),
        "auto (where rviz2 and a display exist), true or false",
    )
    gui: str = key(
        "auto",
        v.choice("auto", "true", "false", synonyms=v.TRUTHS),
        "Gazebo's window: auto (where a display exists), true or false",
    )
    view: int | str = key(
        "auto",
        v.view,
        "The live page: auto (in a terminal, where rviz does not start), true, false or a port",
    )
    host: str = key("all", v.text, "Start only the nodes that hosts puts on this host")
    hosts: dict[str, tuple[str, ...]] = key(
        {}, v.by_name(v.listed(v.text)), "By host: the names of its nodes, in which * is a wildcard"
    )
    namespace: str | None = key(None, v.optional(v.topic), "A namespace for all nodes and topics")
    use_sim_time: bool = key(False, v.truth, "Take the time from /clock")
    plant: Plant = field(default_factory=Plant)
    cost: Cost = field(default_factory=Cost)
    learning: Learning = field(default_factory=Learning)
    control: Control = field(default_factory=Control)
    robots: Robots = field(default_factory=Robots)

    @property
    def count(self) -> int:
        """The number of agents."""
        return self.agents if isinstance(self.agents, int) else len(self.agents)

    @property
    def names(self) -> tuple[str, ...]:
        """The agents' names."""
        if isinstance(self.agents, int):
            return tuple(f"agent_{i}" for i in range(self.agents))
        return self.agents

    @property
    def floor(self) -> float:
        """The height of the floor in m, which is the arena's zmin if it has one."""
        return self.arena[4] if self.arena and len(self.arena) > 4 else 0.0

    def max_speed(self, name: str) -> float:
        """Return one robot's speed limit, in m/s."""
        return self.robots.each.get(name, {}).get("max_speed", self.control.max_speed)

    @property
    def radii(self) -> tuple[float, ...]:
        """The agents' radii in m, and then any leader's."""
        everybody = (*self.names, self.leader) if self.leader else self.names
        usual = self.control.safe_distance / 2
        return tuple(self.robots.given_radius(name) or usual for name in everybody)


SECTIONS: dict[str, Any] = {
    "plant": Plant,
    "cost": Cost,
    "learning": Learning,
    "control": Control,
    "robots": Robots,
}


def _declared() -> Iterator[tuple[str, Field[Any]]]:
    yield from ((each.name, each) for each in fields(Scenario) if each.metadata)
    for section, kind in SECTIONS.items():
        yield from ((f"{section}.{each.name}", each) for each in fields(kind))


KEYS = {name: each.metadata for name, each in _declared()}
"""Each dotted key's ``default``, ``read`` and ``description``."""


def known_key(name: str) -> str:
    """Return the key ``name`` in its proper letter case, or raise InputError with a hint."""
    if proper := {each.lower(): each for each in KEYS}.get(name.strip().lower()):
        return proper
    section = name.lower().partition(".")[0]
    siblings = [each for each in KEYS if each.startswith(f"{section}.")]
    choices = siblings or [*(k for k in KEYS if "." not in k), *(f"{s}.*" for s in SECTIONS)]
    raise InputError(
        f"{name} is not a scenario key.{v.nearest(name, ['scenario', *KEYS])} "
        f"The keys are {', '.join(choices)}"
    )


def read_value(name: str, value: Any) -> Any:
    """Return the checked value of the key ``name``, or raise InputError."""
    try:
        return KEYS[name]["read"](value)
    except ValueError as error:
        raise InputError(f"{name} is {reprlib.repr(value)}; {error}") from None


def scenario_from(settings: Mapping[str, Any]) -> Scenario:
    """Return the defaults, overlaid with ``settings`` by dotted key."""
    parts: dict[str, dict[str, Any]] = {section: {} for section in ("", *SECTIONS)}
    for typed_name, value in settings.items():
        name = known_key(typed_name)
        section, _, short = name.rpartition(".")
        parts[section][short] = read_value(name, value)
    sections = {name: section(**parts[name]) for name, section in SECTIONS.items()}
    return Scenario(**parts[""], **sections)
