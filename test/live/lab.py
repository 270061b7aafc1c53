"""Six differential drives around a circle, and how long they take to form up."""

import cmath

import numpy as np

from checks import circle, farthest
from observer import wait_for

WORDS = (
    "agents:=6 spacing:=0.8 rate:=20 control.max_speed:=0.22 control.safe_distance:=0.3 "
    "robots.source:=external robots.command:=twist_stamped robots.drive:=differential report:=false"
)


def standing(kind):
    """At about 1.45 times their slots, facing anywhere."""
    rng = np.random.default_rng(4)
    places = (
        cmath.rect(1.16, k * np.pi / 3) + complex(*rng.uniform(-0.05, 0.05, 2)) for k in range(6)
    )
    return {f"agent_{k}": kind(place, rng.uniform(-np.pi, np.pi)) for k, place in enumerate(places)}


def seconds_to_form(world):
    """From the first motion until all are within 8 cm and at rest for good, by the robots' time."""
    robots, since = list(world.robots.values()), [None]

    def settled():
        still = all(abs(robot.velocity) < 0.02 and abs(robot.turn_rate) < 0.1 for robot in robots)
        formed = still and farthest(world.positions(), circle(6, 0.8)) < 0.08
        since[0] = (since[0] or robots[0].time) if formed else None
        return formed and robots[0].time > since[0] + 2

    wait_for(settled, "formation")
    seconds = since[0] - min(robot.moved_at for robot in robots)
    print(f"Formed in {seconds:.1f} s, never closer than {world.closest:.2f} m")
    return seconds
