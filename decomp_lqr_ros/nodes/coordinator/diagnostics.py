"""The coordinator's ``/diagnostics`` and ``/rosout``."""

from itertools import compress

from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import Log
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from decomp_lqr_ros.fleet.coordinator.coordinator import Coordinator
from decomp_lqr_ros.fleet.coordinator.events import Event
from decomp_lqr_ros.fleet.coordinator.status import Status
from decomp_lqr_ros.nodes.runtime.inbox import RELIABLE
from decomp_lqr_ros.scenario import topics

OK = DiagnosticStatus.OK
WARN = DiagnosticStatus.WARN
ERROR = DiagnosticStatus.ERROR

ROSOUT = QoSProfile(depth=1000, durability=DurabilityPolicy.TRANSIENT_LOCAL)

# The levels of Log, whose own constants are bytes in Humble.
_LOG_INFO = 20
_LOG_WARN = 30
_LOG_ERROR = 40
_LOG_LEVELS = {"warning": _LOG_WARN, "fault": _LOG_WARN, "lost": _LOG_WARN, "failure": _LOG_ERROR}


def log_entry(stamp: Time, name: str, event: Event) -> Log:
    """Return an event as the logger ``name`` would have published it.

    The logger itself is not used, since it would print each line a second time.
    """
    return Log(stamp=stamp, level=_LOG_LEVELS.get(event.kind, _LOG_INFO), name=name, msg=event.text)


class Diagnostics:
    """Publishes in the fleet's namespace, and on ``/diagnostics``, where the aggregator listens.

    There the entries' names begin with the namespace, so that several fleets stay apart.
    """

    def __init__(self, node: Node) -> None:
        namespace = node.get_namespace().rstrip("/")
        shared_topic = node.resolve_topic_name("/diagnostics")
        own_topic = node.resolve_topic_name(topics.DIAGNOSTICS)
        # Without a namespace the two are one topic, so this dict gives only one publisher.
        prefixes = {shared_topic: f"{namespace}/" if namespace else "", own_topic: ""}
        self._publishers = [
            (node.create_publisher(DiagnosticArray, topic, RELIABLE), prefix)
            for topic, prefix in prefixes.items()
        ]

    def publish(self, stamp: Time, coordinator: Coordinator, status: Status) -> None:
        """Publish the present state."""
        for publisher, prefix in self._publishers:
            message = DiagnosticArray(status=_entries(coordinator, status))
            message.header.stamp = stamp
            for entry in message.status:
                entry.name = prefix + entry.name
                entry.hardware_id = prefix + entry.hardware_id
            publisher.publish(message)


def _entries(coordinator: Coordinator, status: Status) -> list[DiagnosticStatus]:
    """Return four entries: the phase with its figures, the gain, warnings, and robots' troubles."""
    names = status.tuned.setup.names
    warnings = coordinator.events.warnings
    troubles = {names[robot]: text for robot, text in status.troubles.items()}
    return [
        _phase_entry(coordinator, status),
        _gain_entry(coordinator, status),
        _entry("warnings", WARN if warnings else OK, "; ".join(warnings) or "none"),
        _entry("robots", WARN if troubles else OK, f"{len(troubles)} in trouble", **troubles),
    ]


def _phase_entry(coordinator: Coordinator, status: Status) -> DiagnosticStatus:
    log = coordinator.commands.log
    troubled = status.phase in ("waiting", "stopped") or not status.healthy[status.members].all()
    return _entry(
        "phase",
        _level(error=bool(status.tuned.failure), warning=troubled),
        f"{status.phase}: {status.detail}" if status.detail else status.phase,
        phase=status.phase,
        time=f"{status.time:.2f}",
        lead=status.lead or "none",
        shape=status.guided.shape.name,
        command=log.latest.words if log.latest else "",
        open_commands="; ".join(command.words for command in log.open),
        robots=f"{(status.healthy & status.counted).sum()} of {len(status.healthy)}",
        let_go=",".join(compress(status.tuned.setup.names, ~status.members)),
        error=f"{status.error:.4g}",
        uncertainty=f"{status.uncertainty:.3f}",
        cost=f"{status.cost:.4g}",
        least_distance=f"{status.closest:.3f}",
        delay=f"{status.delay:.4f}",
        ticks_delivered=f"{status.delivered:.4f}",
    )


def _gain_entry(coordinator: Coordinator, status: Status) -> DiagnosticStatus:
    tuned = status.tuned
    if coordinator.law:
        certificate = f"none: the controller {coordinator.law.name} steers"
    elif tuned.gain:
        certificate = f"on the estimated models, {tuned.gain.certificate}"
    else:
        certificate = ""
    return _entry(
        "gain",
        _level(error=bool(tuned.failure), warning=bool(tuned.refusal)),
        tuned.failure or tuned.refusal or tuned.gain_status,
        version=str(status.version),
        certificate=certificate,
    )


def _level(error: bool, warning: bool) -> bytes:
    if error:
        return ERROR
    return WARN if warning else OK


def _entry(name: str, level: bytes, message: str, /, **values: str) -> DiagnosticStatus:
    """Return one entry. The ``/`` lets ``values`` hold a robot that is called "name" or "level"."""
    pairs = [KeyValue(key=key, value=value) for key, value in values.items()]
    return DiagnosticStatus(
        level=level,
        name=f"formation: {name}",
        message=message,
        hardware_id="formation",
        values=pairs,
    )
