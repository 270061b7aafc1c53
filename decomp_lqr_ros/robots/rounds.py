"""What follows a round of calibration: another, or none."""

from dataclasses import dataclass
from enum import Enum, auto

from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.robots.calibration_fit import CLEAR, SPOILED, Result
from decomp_lqr_ros.robots.findings import Cause
from decomp_lqr_ros.robots.pulses import Pulses

TAIL = 0.1
"""Seconds of data that a fit needs after the last pulse has acted."""

_MOST_ROUNDS = 5  # for poses that are rare or rough
_MOST_REPEATS = 2
_CONFIRMED = 3  # rounds, after which such poses may be held against a robot


class Next(Enum):
    """One robot's next step."""

    DONE = auto()
    REPEAT = auto()  # the round was spoiled, and its data are dropped
    STRENGTHEN = auto()  # the robot showed too little
    LENGTHEN = auto()  # its poses are too coarse for moves of a few centimetres


@dataclass(eq=False)
class Rounds:
    """One robot is in round ``number``, and has had so many ``repeats`` of spoiled ones."""

    coarse: bool
    number: int = 1
    repeats: int = 0


def listening_time(rounds: Rounds, result: Result, pulses: Pulses, round_seconds: float) -> float:
    """For how long after its last pulse a robot's answer is waited for."""
    if not pulses.adrift and (result.jittery or (rounds.coarse and result.moved)):
        return 0.0  # the end of such a round would show nothing more
    answered = result.delay + TAIL / 2
    if result.moved:
        return answered
    return max(answered, LONGEST_DELAY - TAIL, pulses.patience - round_seconds)


def what_next(rounds: Rounds, result: Result, pulses: Pulses, aim: float, room: float) -> Next:
    """After a round that was to take a robot ``aim`` metres, with so much ``room`` around it."""
    blames = [each.cause for each in result.findings if each.fatal]
    certain = bool(blames) and Cause.NO_MOTION not in blames
    if rounds.coarse:
        return _for_coarse_poses(rounds, result, pulses, certain, room)
    if _is_spoiled(rounds, result, pulses, bool(blames)) and rounds.repeats < _MOST_REPEATS:
        return Next.REPEAT
    if certain:
        return Next.DONE
    far = result.reach > aim / 3 or result.strayed > room
    precise = result.clarity > pulses.sharp or (result.clarity > CLEAR and far)
    if result.rough or (result.blurred and not precise and not pulses.adrift):
        return Next.LENGTHEN
    return Next.DONE if precise or rounds.number >= pulses.rounds else Next.STRENGTHEN


def _is_spoiled(rounds: Rounds, result: Result, pulses: Pulses, blamed: bool) -> bool:
    """A gust, a knock or a stalled network spoils a round. Rough poses would spoil every one."""
    if result.rough:
        return not (rounds.repeats or (result.jittery and not (blamed and result.clarity > CLEAR)))
    if result.untried_on_spot:
        return not rounds.repeats
    if blamed:
        return result.misfit > SPOILED and result.moved
    return result.moved and result.misfit > pulses.tolerance


def _for_coarse_poses(
    rounds: Rounds, result: Result, pulses: Pulses, certain: bool, room: float
) -> Next:
    """Such poses need only show that the robot goes the way that it is told to.

    A mistake that they are ``certain`` of must last for another round.
    """
    if rounds.number >= _MOST_ROUNDS:
        return Next.DONE
    if certain:
        return Next.DONE if rounds.number >= _CONFIRMED else Next.LENGTHEN
    if not result.moved:
        return Next.LENGTHEN
    # A force says nothing of the speed that it gives, so that must be measured too.
    needs_size = pulses.adrift and result.clarity < 2 * CLEAR and result.strayed < room
    return Next.LENGTHEN if needs_size else Next.DONE
