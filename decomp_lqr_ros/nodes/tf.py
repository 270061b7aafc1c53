"""Frames, through ``/tf`` and ``/tf_static``. tf2_msgs and tf2_ros are used where they exist."""

from contextlib import suppress
from typing import Any

from builtin_interfaces.msg import Time
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time as Moment

from decomp_lqr_ros.estimation.frames import stamp_of
from decomp_lqr_ros.formation.transforms import IDENTITY, TransformTree, transform_numbers
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.nodes.inbox import RELIABLE, Inbox

TFMessage: Any = None
tf2_ros: Any = None
with suppress(ImportError):
    from tf2_msgs.msg import TFMessage  # type: ignore[no-redef]  # isort: skip
    import tf2_ros  # type: ignore[no-redef]

_STATIC = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class Transforms:
    """Finds frames in the ``world`` frame. It listens only once another frame has come up."""

    def __init__(self, node: Node, world: str) -> None:
        self._node, self.world = node, world
        self._inboxes: list[Inbox] = []
        self._buffer: Any = tf2_ros.Buffer() if tf2_ros else TransformTree()

    def listen(self) -> None:
        """Subscribe, if that is possible and not done yet."""
        if TFMessage and not self._inboxes:
            sources = (("/tf", QoSProfile(depth=200)), ("/tf_static", _STATIC))
            self._inboxes = [Inbox(self._node, TFMessage, *source) for source in sources]

    def update(self) -> None:
        """Take in the transforms that have come."""
        for static, inbox in enumerate(self._inboxes):
            for each in (each for message in inbox.take() for each in message.transforms):
                if not tf2_ros:
                    self._buffer.add(each, bool(static))
                else:
                    (self._buffer.set_transform_static if static else self._buffer.set_transform)(
                        each, "tf"
                    )

    def lookup(self, frame: str) -> tuple[Array, float] | None:
        """The latest pose of ``frame`` and its stamp, if tf links it to the world."""
        if (frame := frame.lstrip("/")) in ("", self.world):
            return IDENTITY, 0.0
        self.listen()
        if not tf2_ros:
            return self._buffer.lookup(frame, self.world)
        try:
            found = self._buffer.lookup_transform(self.world, frame, Moment())
        except tf2_ros.TransformException:
            return None
        return transform_numbers(found.transform), stamp_of(found)

    def place(self, frame: str) -> Array | None:
        """Where a frame is. One that is called world, and that tf does not know, is the world."""
        found = self.lookup(frame)
        return found[0] if found else IDENTITY if frame.lstrip("/") == "world" else None

    def unknown(self, frame: str) -> str:
        """Words for a frame that cannot be resolved."""
        cause = f"tf does not link it to {self.world}" if TFMessage else "tf2_msgs is not installed"
        return f"the unknown frame {frame[:80]!r} ({cause})"


class TransformOutlet:
    """Publishes simulated robots' poses as the frames ``children``."""

    def __init__(self, node: Node, world: str, children: list[str]) -> None:
        self._publisher = (
            TFMessage and children and node.create_publisher(TFMessage, "/tf", RELIABLE)
        )
        self._transforms = [TransformStamped(child_frame_id=child) for child in children]
        for each in self._transforms:
            each.header.frame_id = world

    def send(self, stamp: Time, rows: Array, poses: Array) -> None:
        """Publish the ``poses (k, 7)`` of some ``rows``, if anyone listens."""
        if not (self._publisher and len(rows) and self._publisher.get_subscription_count()):
            return
        latest = dict(zip(rows.tolist(), poses.tolist(), strict=True))
        for row, pose in latest.items():
            each = self._transforms[row]
            p, q, each.header.stamp = each.transform.translation, each.transform.rotation, stamp
            p.x, p.y, p.z, q.x, q.y, q.z, q.w = pose
        self._publisher.publish(TFMessage(transforms=[self._transforms[row] for row in latest]))
