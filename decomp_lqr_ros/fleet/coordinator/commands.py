"""Every command that a fleet takes. Each is checked here, and handed to the part that owns it.

A call returns a ``Command``, which is refused at once or gets its outcome later.
"""

import math

import numpy as np

from decomp_lqr_ros.errors import DecompLqrError
from decomp_lqr_ros.fleet.coordinator.events import EventLog
from decomp_lqr_ros.fleet.coordinator.guidance.goals import Journey, Pause
from decomp_lqr_ros.fleet.coordinator.guidance.guidance import Guidance
from decomp_lqr_ros.fleet.coordinator.lifecycle import Activity, Lifecycle
from decomp_lqr_ros.fleet.coordinator.outcome import Command, CommandLog
from decomp_lqr_ros.fleet.coordinator.state.tracker import FleetTracker
from decomp_lqr_ros.fleet.coordinator.state.world_model import WorldModel
from decomp_lqr_ros.fleet.coordinator.tuning.stage import Stage
from decomp_lqr_ros.fleet.coordinator.tuning.tuning import Tuning
from decomp_lqr_ros.formation.path import Path
from decomp_lqr_ros.formation.shapes import Shape, turned
from decomp_lqr_ros.formation.world import spelled
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.robots.findings import FALSE_POSES, Cause
from decomp_lqr_ros.scenario.setup import Graph, Setup

_FARTHEST = 1e8  # m

_PAUSES = {
    Activity.WAITING: Pause("the robots are heard"),
    Activity.STOPPED: Pause("you start the fleet again"),
    Activity.TAKING_OFF: Pause("the drones are up"),
    Activity.LANDING: Pause("you have the drones take off"),
}


def pause_of(setup: Setup, lifecycle: Lifecycle, tuning: Tuning) -> Pause | None:
    """Why nothing may lead the fleet at present, if that is so."""
    if tuning.failure and lifecycle.activity is not Activity.TAKING_OFF:
        remedy = "takeoff" if lifecycle.activity is Activity.LANDING else "relearn"
        failure = f"The fleet has no gain. {tuning.failure}. Use {remedy} to try again"
        return Pause("there is a gain", failure=failure)
    if lifecycle.activity in _PAUSES:
        return _PAUSES[lifecycle.activity]
    waits_for_gain = setup.control.reference == "step" or setup.is_rigid
    probes_in_place = tuning.stage is Stage.PROBING and waits_for_gain
    if not tuning.has_models or tuning.stage is Stage.CALIBRATING or probes_in_place:
        return Pause("the gain is learned", stand=True)
    return None


class Commands:
    """The fleet's commands, one method each. ``log`` follows each until its outcome is logged."""

    def __init__(
        self,
        setup: Setup,
        events: EventLog,
        tracker: FleetTracker,
        world: WorldModel,
        lifecycle: Lifecycle,
        tuning: Tuning,
        guidance: Guidance,
    ) -> None:
        self.log = CommandLog(events)
        self._setup = setup
        self._events = events
        self._tracker = tracker
        self._world = world
        self._lifecycle = lifecycle
        self._tuning = tuning
        self._guidance = guidance

    def refuse(self, text: str, reason: str) -> Command:
        """Refuse the command ``text`` before it gets to any part. The fleet carries on."""
        command = self.log.add(Command(text))
        command.refuse(reason)
        self._events.warn(reason)
        return command

    def go_to(self, pose: Array, level: bool = False) -> Command:
        """Head for the ``pose (x, y, z, heading)``. A ``level`` one keeps drones' height."""
        return self.follow(np.array([pose], float), level=level)

    def follow(self, poses: Array, times: Array | None = None, level: bool = False) -> Command:
        """Pass these ``poses`` in turn, at any ``times``, and stop at the last."""
        what = "goal" if len(poses) == 1 else "path"
        if not len(poses):
            return self.refuse("Path", "A path with no poses is ignored")
        where = _described(poses[-1], self._setup.dimensions)
        text = f"Goal {where}" if len(poses) == 1 else f"Path to {where}"
        if not (np.abs(poses) < _FARTHEST).all():
            return self.refuse(text, f"A {what} that is not finite, or absurdly far, is ignored")
        if times is not None and not (np.isfinite(times).all() and (np.diff(times) > 0).all()):
            return self.refuse(text, "A path's times must increase from each pose to the next")
        if lead := self._other_lead():
            return self.refuse(text, f"A {what} is refused, since the {lead} leads")
        poses = self._flattened(poses)
        if level and self._setup.takes_off:
            poses[:, 2] = self._guidance.destination[2]
        return self.propose(text, Journey(Path(poses, times)))

    def set_shape(self, shape: Shape) -> Command:
        """Change the shape. A built-in one's slots are given out when the robots set off."""
        return self.propose(f"Shape {shape.name}", shape)

    def propose(self, text: str, target: Journey | Shape) -> Command:
        """Propose a journey or a shape that has been checked, as one from before a restart has."""
        command = Command(text)
        pause = self._pause()
        if pause and pause.failure:
            return self.refuse(text, pause.failure)
        if pause:
            command.wait(pause.until)
        if isinstance(target, Journey):
            command = self._guidance.goals.head_for(target, command)
        else:
            self._guidance.goals.reshape(target, command)
        return self.log.add(command)

    def drive(self, twist: Array, in_world: bool = False) -> Command:
        """Move at ``twist (x, y, z, turn)``, in the shape's frame or the world's, for a moment.

        An idle joystick's zeros are no command.
        """
        goals = self._guidance.goals
        if not (np.abs(twist) < _FARTHEST).all():
            return self.refuse("Driving", "A velocity that is not finite is ignored")
        twist = self._flattened(twist)
        if not twist.any() and not goals.is_driven:
            idle = Command("Driving")
            idle.succeed()
            return idle
        if self._setup.leader:
            return self.refuse(
                "Driving", f"A velocity is refused, since the {self._other_lead()} leads"
            )
        if pause := self._pause():
            reason = pause.failure or f"A velocity is refused until {pause.until}"
            return self.refuse("Driving", reason)
        if in_world:
            twist = turned(twist, -self._guidance.reference.pose[3])
        return self.log.add(goals.drive(twist, Command("Driving")))

    def cancel(self) -> None:
        """Cancel the journey or the velocity, or else a change of shape."""
        self._guidance.goals.cancel()

    def stop(self) -> Command:
        """Brake every robot, and hold it."""
        command = self.log.add(Command("Stop"))
        self._lifecycle.stop(command)
        return command

    def start(self) -> Command:
        """End a stop, and let robots that were blocked try again. No false pose is accepted."""
        command = self.log.add(Command("Start"))
        was_stopped = self._lifecycle.stopped
        self._lifecycle.start(command)
        self._tuning.retry_newcomers()
        pause = self._pause()
        faults = self._tracker.faults
        false_poses = ". ".join(each.text for each in faults if each.cause in FALSE_POSES)
        if pause and pause.failure:
            command.refuse(pause.failure)
        elif false_poses and not was_stopped and all(each.cause in FALSE_POSES for each in faults):
            command.refuse(false_poses)
        command.succeed(false_poses)
        return command

    def accept(self) -> Command:
        """Accept the poses that have jumped as true. It is refused for any that cannot be."""
        command = self.log.add(Command("Accept"))
        faults = self._tracker.faults
        if faults:
            self._tracker.accept()
        if impossible := [each.text for each in faults if each.cause is Cause.IMPOSSIBLE]:
            command.refuse(". ".join(impossible))
        command.succeed("" if faults else "No pose has jumped")
        return command

    def relearn(self) -> Command:
        """Probe again, and calibrate first if there is no gain."""
        command = self.log.add(Command("Relearn"))
        if reason := self._lifecycle.why_not_running:
            command.refuse(reason)
        else:
            self._tuning.relearn(command)
        return command

    def land(self) -> Command:
        """Land the drones."""
        command = self._for_drones("land")
        if command.open:
            self._lifecycle.land(command)
        return command

    def takeoff(self) -> Command:
        """Take off again."""
        command = self._for_drones("takeoff")
        if command.open:
            self._lifecycle.take_off(command)
        return command

    def forget(self) -> Command:
        """Forget what lidars have seen, and the places of robots that are let go and silent."""
        command = self.log.add(Command("Forget"))
        self._world.forget()
        robots = self._tracker.forget()
        places = f", and the last place of {self._setup.named(robots)}" if len(robots) else ""
        command.succeed(f"Forgotten: what the lidars have seen{places}")
        return command

    def set_members(self, names: list[str]) -> Command:
        """Let these agents take part, and no others."""
        command = self.log.add(Command("Members"))
        try:
            self._tracker.choose(names)
        except DecompLqrError as error:
            command.refuse(str(error))
        command.succeed()
        return command

    def set_graph(self, graph: Graph) -> Command:
        """Change the graph, with the optimal gain for it and no new probing."""
        command = self.log.add(Command(f"Graph {graph.name}"))
        try:
            self._tuning.set_graph(graph, command)
        except DecompLqrError as error:
            command.refuse(str(error))
        return command

    def _pause(self) -> Pause | None:
        return pause_of(self._setup, self._lifecycle, self._tuning)

    def _other_lead(self) -> str:
        """What rules out a goal, if anything does."""
        if self._setup.leader:
            return f"leader {self._setup.leader}"
        return "velocity" if self._guidance.goals.is_driven else ""

    def _flattened(self, values: Array) -> Array:
        """A copy of poses or of a twist, with z set to zero for a planar fleet."""
        values = np.array(values, float)
        if self._setup.dimensions == 2:
            values[..., 2] = 0
        return values

    def _for_drones(self, name: str) -> Command:
        """A new command of this ``name``, which is refused already unless the robots fly."""
        command = self.log.add(Command(name.capitalize()))
        if not self._setup.takes_off:
            command.refuse(f"This fleet cannot {name}")
        return command


def _described(pose: Array, dimensions: int) -> str:
    """A pose for a message, with its heading unless that is zero."""
    where = spelled(pose[:dimensions])
    if not np.isfinite(pose[3]):
        return where
    degrees = round(math.degrees(math.remainder(pose[3], math.tau)))
    return f"{where}, heading {degrees}°" if degrees else where
