"""The names of the topics, relative to the fleet's namespace."""

from decomp_lqr_ros.scenario.keys import Robots

STATE = "formation/state"
SETPOINT = "formation/orders"
TELEMETRY = "formation/telemetry"
GAIN = "formation/gain"
WALLS = "formation/walls"
BRIEFING = "formation/briefing"
TRACKS = "formation/tracks"
CLAIMS = "formation/claims"
OBSTACLES = "formation/obstacles"
REPORTS = "formation/reports"
COST = "formation/cost"
ERROR = "formation/error"
MARKERS = "formation/markers"
DIAGNOSTICS = "diagnostics"
GOAL = "goal_pose"
PATH = "formation/path"
VELOCITY = "formation/cmd_vel"
STAMPED_VELOCITY = "formation/cmd_vel_stamped"
TO_POSE = "formation/navigate_to_pose"
THROUGH_POSES = "formation/navigate_through_poses"
WAYPOINTS = "formation/follow_waypoints"
REQUESTS = "formation/requests"
STATUS = "formation/status"


def services(takes_off: bool) -> tuple[str, ...]:
    """Return the names of the fleet's services, under ``formation/``.

    Requests that wait together are served in this order, so a stop overrides the others.
    """
    flight = ("takeoff", "land") if takes_off else ()
    return ("forget", "accept", "start", "relearn", *flight, "stop")


def samples_topic(learner: int) -> str:
    """Return the topic of the transformed states and inputs for a learner."""
    return f"formation/learner_{learner}/samples"


def kappa_topic(learner: int) -> str:
    """Return the topic on which a learner publishes κ."""
    return f"formation/learner_{learner}/kappa"


def setpoint_topic(agent: str) -> str:
    """Return the topic of the setpoints for the process whose first agent this is."""
    return f"{agent}/formation_setpoint"


def force_topic(agent: str) -> str:
    """Return the topic of the input that was applied to a robot."""
    return f"{agent}/force"


def estimate_topic(agent: str) -> str:
    """Return the topic of a robot's estimated state, for neighbours under ``control.hops``."""
    return f"{agent}/estimate"


def state_topic(robots: Robots, agent: str, kind: str) -> str:
    """Return the topic on which a robot reports, for the ``kind`` odometry or pose."""
    return _chosen(robots, agent, "state_topic", "odom" if kind == "odometry" else "pose")


def pose_topics(robots: Robots, agent: str) -> list[str]:
    """Return the topics on which a robot may report its pose, the likeliest first."""
    return [_chosen(robots, agent, "state_topic", usual) for usual in ("pose", "amcl_pose")]


def odometry_topic(agent: str) -> str:
    """Return the topic of the odometry beside a robot's infrequent poses."""
    return f"{agent}/odom"


def scan_topic(robots: Robots, agent: str) -> str:
    """Return the topic of a robot's lidar."""
    return robots.each.get(agent, {}).get("scan_topic", "{agent}/scan").replace("{agent}", agent)


def truth_topic(agent: str) -> str:
    """Return the topic of a robot's true pose in Gazebo, which only the run folder gets."""
    return f"{agent}/ground_truth"


def initial_pose_topic(agent: str) -> str:
    """Return the topic on which a person says where a robot stands."""
    return f"{agent}/initialpose"


def is_own_frame(agent: str, frame: str) -> bool:
    """Return whether a frame moves with the robot, and so cannot be that of its pose."""
    return frame.lstrip("/") in (agent, f"{agent}/base_link", f"{agent}/base_footprint")


def robot_frames(robots: Robots, agent: str) -> list[str]:
    """Return the names that a robot's tf frame may have, the likeliest first."""
    usual = (f"{agent}/base_link", f"{agent}/base_footprint", f"{agent}_base_link", agent)
    named = _chosen(robots, agent, "state_topic", "base_link").lstrip("/")
    return list(dict.fromkeys([named, *usual]))  # that key may name a topic, and no frame


def command_topic(robots: Robots, agent: str) -> str:
    """Return the topic on which a robot takes its commands."""
    usual = "force" if robots.of(agent).command == "wrench" else "cmd_vel"
    return _chosen(robots, agent, "command_topic", usual)


def _chosen(robots: Robots, agent: str, key: str, usual: str) -> str:
    """Return the robot's own value of ``key``, or else the fleet's, or else the ``usual`` name."""
    pattern = robots.each.get(agent, {}).get(key) or getattr(robots, key) or f"{agent}/{usual}"
    return pattern.replace("{agent}", agent)
