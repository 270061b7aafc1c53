"""Commands for simulated robots, each with the time at which DDS delivered it.

A real robot's controller hears a command at once, however busy this process is. So a simulator
takes what has come, and plays each command from its own time on.
"""

from rclpy.callback_groups import ReentrantCallbackGroup


class TakenByHand(ReentrantCallbackGroup):
    def can_execute(self, entity):
        return False


class CommandQueue:
    def __init__(self, node):
        self._node, self._subscriptions = node, {}

    def listen(self, key, kind, topic):
        self._subscriptions[key] = self._node.create_subscription(
            kind, topic, print, 100, callback_group=TakenByHand()
        )

    def take(self):
        """``(nanoseconds, key, message)`` of all that came since the last call, oldest first."""
        came = []
        for key, each in self._subscriptions.items():
            with each.handle:
                while taken := each.handle.take_message(each.msg_type, False):
                    came.append((taken[1]["received_timestamp"], key, taken[0]))
        return sorted(came, key=lambda command: command[0])
