"""Frames, through ``/tf``, ``/tf_static`` and robots' own trees, where tf2_msgs is installed."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import Quaternion, TransformStamped, Vector3
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from decomp_lqr_ros.formation.transforms import IDENTITY, TransformTree
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.runtime.inbox import RELIABLE, Inbox

TFMessage: Any = None
with suppress(ImportError):
    from tf2_msgs.msg import TFMessage  # type: ignore[no-redef]

IS_AVAILABLE = TFMessage is not None
"""Whether tf2_msgs is installed."""

_MOVING = QoSProfile(depth=200)
_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Transforms:
    """Finds frames in the ``world`` frame. It listens only once another frame has come up.

    The ``robots`` may have trees of their own. tf2's buffer would date a pose by its oldest link,
    and ignore all that follows a simulator's reset, so ``tree`` keeps the latest of each link.
    """

    def __init__(self, node: Node, world: str, robots: Sequence[str] = ()) -> None:
        self._node = node
        self.world = world
        self._robots = robots
        self._inboxes: list[tuple[Inbox, bool, str]] = []  # with whether it is static, and whose
        self.tree = TransformTree(world)

    def listen(self) -> None:
        """Subscribe, if that is possible and not done yet."""
        if not TFMessage or self._inboxes:
            return
        for robot in ("", *self._robots):
            moving = Inbox(self._node, TFMessage, f"{robot}/tf", _MOVING)
            static = Inbox(self._node, TFMessage, f"{robot}/tf_static", _STATIC)
            self._inboxes += [(moving, False, robot), (static, True, robot)]

    def update(self) -> None:
        """Take in the transforms that have come."""
        for inbox, static, robot in self._inboxes:
            for message in inbox.take():
                for transform in message.transforms:
                    self.tree.add(transform, static, robot)

    def lookup(self, frame: str) -> tuple[Array, float] | None:
        """Return the latest pose ``(7,)`` of ``frame`` in the world and its stamp, or None."""
        frame = frame.lstrip("/")
        if frame in ("", self.world):
            return IDENTITY, 0.0
        self.listen()
        return self.tree.lookup(frame, self.world)

    def place(self, frame: str) -> Array | None:
        """Return the pose ``(7,)`` of ``frame`` in the world, or None if it is unknown.

        A frame that is called world, and that tf does not know, is the world.
        """
        if found := self.lookup(frame):
            pose, _ = found
            return pose
        return IDENTITY if frame.lstrip("/") == "world" else None

    def describe_unknown(self, frame: str) -> str:
        """Return the words for a ``frame`` that cannot be resolved, with the cause."""
        cause = f"tf does not link it to {self.world}" if TFMessage else "tf2_msgs is not installed"
        return f"the unknown frame {frame[:80]!r} ({cause})"


class TransformOutlet:
    """Publishes simulated robots' poses as the frames ``children``."""

    def __init__(self, node: Node, world: str, children: list[str]) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf", RELIABLE) if TFMessage else None
        self._transforms = [TransformStamped(child_frame_id=child) for child in children]
        for each in self._transforms:
            each.header.frame_id = world

    def send(self, stamp: Time, rows: Array, poses: Array) -> None:
        """Publish the ``poses (k, 7)`` of some ``rows``, if anyone listens."""
        if not (self._publisher and len(rows) and self._publisher.get_subscription_count()):
            return
        latest = dict(zip(rows.tolist(), poses.tolist(), strict=True))
        for row, pose in latest.items():
            x, y, z, qx, qy, qz, qw = pose
            message = self._transforms[row]
            message.header.stamp = stamp
            message.transform.translation = Vector3(x=x, y=y, z=z)
            message.transform.rotation = Quaternion(x=qx, y=qy, z=qz, w=qw)
        self._publisher.publish(TFMessage(transforms=[self._transforms[row] for row in latest]))
