"""Subscriptions that are emptied once a tick, and the qualities of service in use."""

from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from decomp_lqr_ros.fleet.forms import MALFORMED, OtherScenarioError
from decomp_lqr_ros.scenario.setup import Setup

RELIABLE = QoSProfile(depth=50)
"""For all that is published unlatched: it suits reliable and best-effort subscribers alike."""

BEST_EFFORT = QoSProfile(depth=100, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For subscribing to streams: it suits any publisher, and never waits for a lost message."""

RECENT = QoSProfile(depth=2, reliability=ReliabilityPolicy.BEST_EFFORT)
"""For a subscriber that would rather skip messages than fall behind."""

NEWEST = QoSProfile(depth=1)
"""For commands, and other messages of which only the last counts. None waits behind a stall."""

LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
"""For what seldom changes: a subscriber that comes late still gets the last message."""

OTHER_SCENARIO = "Another node runs a different scenario; give every host the same one"

_MOST_A_TICK = 200  # so that a flood cannot hold up the tick

Message = TypeVar("Message")


class Unscheduled(ReentrantCallbackGroup):
    """Keeps its subscriptions and services out of the executor's wait set."""

    def can_execute(self, entity: Any) -> bool:
        return False


class Inbox:
    """A subscription with no callback.

    rclpy's executor rebuilds its wait set at every wake-up, which with hundreds of topics costs
    more than the messages do. Taking them once a tick avoids that.
    """

    def __init__(self, node: Node, kind: Any, topic: str, qos: QoSProfile) -> None:
        self.subscription = node.create_subscription(
            kind, topic, lambda message: None, qos, callback_group=Unscheduled()
        )
        self._kind = kind
        self.topic = topic

    def take(self, raw: bool = False) -> list[Any]:
        """Return the messages since the last call, as objects or as ``raw`` bytes."""
        messages: list[Any] = []
        handle = self.subscription.handle
        with handle:
            for _ in range(_MOST_A_TICK):
                taken = handle.take_message(self._kind, raw)
                if not taken:
                    break
                messages.append(taken[0])  # the rest is the middleware's information on it
        return messages


class Mailbox(Generic[Message]):
    """Iterates over an ``inbox`` of the fleet's own messages, which ``read`` decodes and checks.

    A message that is malformed, or from another scenario, is skipped with a call of ``warn``.
    """

    def __init__(
        self,
        inbox: Inbox,
        read: Callable[[Any, Setup], Message],
        setup: Setup,
        warn: Callable[[str], None],
        raw: bool = False,
    ) -> None:
        self.inbox = inbox
        self._read = read
        self._setup = setup
        self._warn = warn
        self._raw = raw

    def __iter__(self) -> Iterator[Message]:
        for message in self.inbox.take(self._raw):
            try:
                yield self._read(message, self._setup)
            except OtherScenarioError:
                self._warn(OTHER_SCENARIO)
            except MALFORMED:
                self._warn(f"A malformed message on {self.inbox.topic} is ignored")
