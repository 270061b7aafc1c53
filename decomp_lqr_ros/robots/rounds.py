"""What follows a round of calibration: another, or none."""

from dataclasses import dataclass
from enum import Enum, auto

from decomp_lqr_ros.estimation.intake import LONGEST_DELAY
from decomp_lqr_ros.robots.calibration_fit import SIGNIFICANT, SPOILED, Result
from decomp_lqr_ros.robots.findings import Cause
from decomp_lqr_ros.robots.pulses import Pulses

TAIL = 0.1
"""Seconds of data that a fit needs after the last pulse has acted."""

_MOST_ROUNDS = 5  # for coarse poses
_MOST_REPEATS = 2
_CONFIRMED = 3  # rounds, after which a mistake that coarse poses show is believed


class Next(Enum):
    """One robot's next step."""

    DONE = auto()
    REPEAT = auto()  # the round was spoiled, and its data are dropped
    STRENGTHEN = auto()  # the robot showed too little
    LENGTHEN = auto()  # its poses are too coarse for moves of a few centimetres


@dataclass(eq=False)
class Rounds:
    """One robot's progress: its round's ``number``, and its ``repeats`` of spoiled rounds."""

    coarse: bool
    number: int = 1
    repeats: int = 0


def waiting_time(rounds: Rounds, result: Result, pulses: Pulses, round_seconds: float) -> float:
    """Return the seconds after a robot's last pulse for which its response is waited for."""
    if not pulses.may_drift and (result.jittery or (rounds.coarse and result.moved)):
        return 0.0  # the end of such a round would show nothing more
    response_time = result.delay + TAIL / 2
    if result.moved:
        return response_time
    return max(response_time, LONGEST_DELAY - TAIL, pulses.patience - round_seconds)


def what_next(rounds: Rounds, result: Result, pulses: Pulses, aim: float, room: float) -> Next:
    """Return the step after a round that was to move a robot ``aim`` of its ``room`` metres."""
    mistakes = [each.cause for each in result.findings if each.fatal]
    certain = bool(mistakes) and Cause.NO_MOTION not in mistakes
    if rounds.coarse:
        return _for_coarse_poses(rounds, result, pulses, certain, room)
    if _is_spoiled(rounds, result, pulses, bool(mistakes)) and rounds.repeats < _MOST_REPEATS:
        return Next.REPEAT
    if certain:
        return Next.DONE
    far = result.reach > aim / 3 or result.displacement > room
    precise = result.significance > pulses.enough_significance or (
        result.significance > SIGNIFICANT and far
    )
    if result.rough or (result.noisy and not precise and not pulses.may_drift):
        return Next.LENGTHEN
    return Next.DONE if precise or rounds.number >= pulses.rounds else Next.STRENGTHEN


def _is_spoiled(rounds: Rounds, result: Result, pulses: Pulses, has_mistake: bool) -> bool:
    """Return whether to repeat the round, as after a gust, a knock or a stalled network."""
    if result.rough:
        # Noise would spoil every round, so it earns a repeat only if it shows a clear mistake.
        clear_mistake = has_mistake and result.significance > SIGNIFICANT
        return not rounds.repeats and (clear_mistake or not result.jittery)
    if result.untried_on_spot:
        return not rounds.repeats
    if has_mistake:
        return result.misfit > SPOILED and result.moved
    return result.moved and result.misfit > pulses.tolerance


def _for_coarse_poses(
    rounds: Rounds, result: Result, pulses: Pulses, certain: bool, room: float
) -> Next:
    """Return the next step for coarse poses, which need only show the signs of the motion.

    A mistake that seems ``certain`` must still show in a further round.
    """
    if rounds.number >= _MOST_ROUNDS:
        return Next.DONE
    if certain:
        return Next.DONE if rounds.number >= _CONFIRMED else Next.LENGTHEN
    if not result.moved:
        return Next.LENGTHEN
    # A force says nothing of the speed that it gives, so that must be measured too.
    needs_size = (
        pulses.may_drift and result.significance < 2 * SIGNIFICANT and result.displacement < room
    )
    return Next.LENGTHEN if needs_size else Next.DONE
