"""Makes the setpoint, which is what the coordinator sends to the agents at each tick."""

import numpy as np

from decomp_lqr_ros.fleet.coordinator.guidance.reference import Reference
from decomp_lqr_ros.fleet.coordinator.state.snapshot import RobotStatus, Snapshot
from decomp_lqr_ros.fleet.coordinator.tuning.stage import Tuned
from decomp_lqr_ros.fleet.messages import Part, Setpoint, Verdict, carried, tracking_errors
from decomp_lqr_ros.robots.situation import Mode


def setpoint_of(
    snapshot: Snapshot, tuned: Tuned, reference: Reference, mode: Mode, starts: int
) -> Setpoint:
    """The agents' setpoint. Each robot's reference is for the time at which its input acts.

    Newcomers that probe get a reference where they stand. ``starts`` counts the calls of ``start``.
    """
    traffic = snapshot.traffic
    active = snapshot.active
    extra_delays = (traffic["delay"].clip(0) - snapshot.input_delay)[:, None]
    states = carried(reference.states, extra_delays)
    acceleration = reference.acceleration

    parts = np.full(len(active), Part.MEMBER.value)
    moving = active
    if not snapshot.members.all():
        parts[snapshot.status == RobotStatus.LEAVING] = Part.LEAVING
        parts[snapshot.status == RobotStatus.OUT] = Part.OUT
        moving = active | (parts == Part.LEAVING)
    if cohort := tuned.cohort:
        parts[cohort.robots] = cohort.part
        moving = moving | cohort.robots
        if cohort.part == Part.PROBING:
            at_rest = np.hstack([cohort.places, np.zeros_like(cohort.places)])
            states = np.where(cohort.robots[:, None], at_rest, states)
            acceleration = np.where(cohort.robots[:, None], 0, acceleration)

    return Setpoint(
        scenario=tuned.setup.fingerprint,
        stamp=snapshot.now,
        mode=mode,
        epoch=tuned.epoch,
        starts=starts,
        accepted=snapshot.accepted,
        active=moving,
        reference=states,
        acceleration=acceleration,
        traffic=traffic,
        profiles=tuned.profiles,
        response=tuned.response,
        outsiders=snapshot.leader.tracks if snapshot.leader else traffic[:0],
        parts=parts,
        errors=tracking_errors(traffic, states, snapshot.now, active),
        sensed=float(traffic["stamp"][active].mean()) if active.any() else snapshot.now,
        verdicts=np.where(tuned.stuck, Verdict.STUCK, snapshot.verdicts),
        mounts=snapshot.mounts,
        frames=snapshot.frames,
        last_tracks=snapshot.last_tracks,
        bearings=reference.bearings,
    )
