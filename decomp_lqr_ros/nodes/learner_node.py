"""A learner node: transformed samples in, κ out."""

from functools import partial

from std_msgs.msg import Float64MultiArray

from decomp_lqr_ros.fleet.learner import LEARNER_PERIOD, Learner
from decomp_lqr_ros.fleet.messages import Samples
from decomp_lqr_ros.interrupts import Interrupts
from decomp_lqr_ros.nodes.messages import codec
from decomp_lqr_ros.nodes.runtime.inbox import LATCHED, RELIABLE, Inbox, Mailbox
from decomp_lqr_ros.nodes.runtime.process import keep_ticking, make_node
from decomp_lqr_ros.nodes.runtime.reporter import Reporter
from decomp_lqr_ros.scenario import topics
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup


class LearnerNode:
    """The node ``learner_<index>``. It has its own process, so that it delays no control tick."""

    def __init__(self, scenario: Scenario, setup: Setup, index: int) -> None:
        node = make_node(f"learner_{index}", scenario, clocked=False, services=True)
        self._node = node
        self._learner = Learner(setup, index)
        self._at_work = False
        inbox = Inbox(node, Float64MultiArray, topics.samples_topic(index), RELIABLE)
        self._samples = Mailbox(
            inbox, partial(codec.read, Samples), setup, self._learner.problems.add
        )
        self._kappa = node.create_publisher(Float64MultiArray, topics.kappa_topic(index), LATCHED)
        self._reporter = Reporter(node, self._learner)

    def run(self, interrupts: Interrupts) -> int:
        """Learn whenever samples come, until a signal ends the process."""
        keep_ticking(self._node, LEARNER_PERIOD, self._tick, interrupts)
        return 0

    def _tick(self, now: float) -> bool:
        for samples in self._samples:
            self._at_work = True
            if kappa := self._learner.step(samples):
                self._kappa.publish(codec.write(kappa))
        self._reporter.tick(self._at_work)
        return False
