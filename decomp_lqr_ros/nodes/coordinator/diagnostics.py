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

_INFO, _LEVELS = 20, {"warning": 30, "fault": 30, "lost": 30, "failure": 40}  # as in Log


def log_entry(stamp: Time, name: str, event: Event) -> Log:
    """An event, as the logger ``name`` would have published it."""
    return Log(stamp=stamp, level=_LEVELS.get(event.kind, _INFO), name=name, msg=event.text)


class Diagnostics:
    """Publishes in the fleet's namespace, and on ``/diagnostics``, where the aggregator listens.

    There the entries' names begin with the namespace, so that several fleets stay apart.
    """

    def __init__(self, node: Node) -> None:
        namespace = node.get_namespace().rstrip("/")
        prefixes = {node.resolve_topic_name("/diagnostics"): namespace and f"{namespace}/"}
        prefixes[node.resolve_topic_name(topics.DIAGNOSTICS)] = ""
        self._outlets = [
            (node.create_publisher(DiagnosticArray, topic, RELIABLE), prefix)
            for topic, prefix in prefixes.items()
        ]

    def publish(self, stamp: Time, coordinator: Coordinator, status: Status) -> None:
        """Publish the present state."""
        for publisher, prefix in self._outlets:
            message = DiagnosticArray(status=_entries(coordinator, status))
            message.header.stamp = stamp
            for entry in message.status:
                entry.name = prefix + entry.name
                entry.hardware_id = prefix + entry.hardware_id
            publisher.publish(message)


def _entries(coordinator: Coordinator, status: Status) -> list[DiagnosticStatus]:
    """Four entries: the phase with its figures, the gain, any warnings, and robots' troubles."""
    tuned = status.tuned
    names = tuned.setup.names
    log = coordinator.commands.log
    warnings = coordinator.events.warnings
    held = tuned.gain
    law = coordinator.law
    checked = f"on the estimated models, {held.certificate}" if held else ""
    failure = tuned.failure
    trouble = failure or tuned.refusal
    troubled = status.phase in ("waiting", "stopped") or not status.healthy[status.members].all()
    troubles = {names[robot]: text for robot, text in status.troubles.items()}
    return [
        _entry(
            "phase",
            ERROR if failure else WARN if troubled else OK,
            f"{status.phase}: {status.detail}" if status.detail else status.phase,
            phase=status.phase,
            time=f"{status.time:.2f}",
            lead=status.lead or "none",
            shape=status.guided.shape.name,
            command=log.latest.words if log.latest else "",
            open_commands="; ".join(command.words for command in log.open),
            robots=f"{(status.healthy & status.counted).sum()} of {len(status.healthy)}",
            let_go=",".join(compress(names, ~status.members)),
            error=f"{status.error:.4g}",
            uncertainty=f"{status.uncertainty:.3f}",
            cost=f"{status.cost:.4g}",
            least_distance=f"{status.closest:.3f}",
            delay=f"{status.delay:.4f}",
            ticks_delivered=f"{status.delivered:.4f}",
        ),
        _entry(
            "gain",
            ERROR if failure else WARN if trouble else OK,
            trouble or tuned.words,
            version=str(status.version),
            certificate=f"none: the controller {law.name} steers" if law else checked,
        ),
        _entry("warnings", WARN if warnings else OK, "; ".join(warnings) or "none"),
        _entry("robots", WARN if troubles else OK, f"{len(troubles)} in trouble", **troubles),
    ]


def _entry(name: str, level: bytes, message: str, /, **values: str) -> DiagnosticStatus:
    pairs = [KeyValue(key=key, value=value) for key, value in values.items()]
    return DiagnosticStatus(
        level=level,
        name=f"formation: {name}",
        message=message,
        hardware_id="formation",
        values=pairs,
    )
