"""Robots that take twists: a sweep of random fleets, and IR-SIM's beside a P controller."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from decomp_lqr_ros.bench.measure import Session, verdict
from decomp_lqr_ros.bench.trials import AT_REST, FORMED, Trial, for_seeds, lab_fleet
from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.examples import pd
from decomp_lqr_ros.fleet.coordinator.law.view import Law
from decomp_lqr_ros.formation.shapes import turned
from decomp_lqr_ros.learning.point_mass import point_masses
from decomp_lqr_ros.lqr.cost import gap
from decomp_lqr_ros.lqr.matrices import Array, lengths
from decomp_lqr_ros.robots.twist import SHORTEST_LAG
from decomp_lqr_ros.sim.wheels import varied
from decomp_lqr_ros.views.text_tables import table

_TOP, _TOP_TURN, _STEP = 0.22, 2.84, 0.01  # a Burger's m/s and rad/s, and IR-SIM's step in s
_P_GAINS = (1.0, 2.0, 3.0)  # 1/s; the peer gets the best of these
_AT_REST = 0.01  # m/s of a slot
_LAP = 0.6, 40.0  # the radius of the path in m, and its seconds


def wheels(session: Session) -> Iterator[str]:
    """How many random fleets form, how soon, and what their gain costs on the true robots."""
    count = 2 if session.quick else 200
    seconds, shares, gaps, ways = np.transpose(for_seeds(_formed, range(count)))
    formed = int(np.isfinite(seconds).sum())
    median = float(np.median(seconds))
    met = formed >= 0.98 * count and median <= 10 and shares.min() >= 0.9
    more = f"{np.median(ways):.2f} m", f"{np.median(gaps):.2%}, at most {gaps.max():.1%}"
    times = (f"{time:.1f} s" for time in (median, seconds[np.isfinite(seconds)].max(initial=0)))
    target = verdict(met, "≥ 98 %, ≤ 10 s, ≥ 90 %")
    row = [f"{formed} of {count}", *times, f"{shares.min():.0%}", *more, target]
    header = ("formed", "median", "slowest", "least ÷ safe distance", "travel", "gap", "target")
    yield table("Scattered fleets that take twists, from the first motion to rest", header, [row])


def scattered(seed: int) -> dict[str, Any]:
    """A lab's fleet that starts anywhere on a floor of 4 m × 4 m, at least 0.6 m apart."""
    settings = lab_fleet(seed)
    rng = np.random.default_rng([seed, 17])
    starts = list[list[float]]()
    while len(starts) < settings["agents"]:
        start = (rng.uniform(-1, 1, 3) * [2, 2, math.pi]).tolist()
        starts += [start] * all(math.dist(start[:2], other[:2]) > 0.6 for other in starts)
    return settings | {"robots.each": {f"agent_{k}": {"start": s} for k, s in enumerate(starts)}}


def _formed(seed: int) -> tuple[float, float, float, float]:
    """The gap is on each robot's true scale and lag, or on the lag that is added to a quick one."""
    trial = Trial(scattered(seed))
    starts = trial.positions.copy()
    scenario = trial.scenario
    everyone = trial.setup.everyone
    tuned = trial.form(60).status.tuned
    scale = scenario.plant.scale * (1 + varied(scenario, everyone, 3, 1.0)) / 2
    lag = varied(scenario, everyone, 2, scenario.plant.lag).clip(SHORTEST_LAG)
    true = point_masses(*(np.outer(each / lag, [1, 1]) for each in (scale, 1)))
    held = tuned.gain
    excess = gap(tuned.setup.problem, held.gain, true.A, true.B) if held else math.inf
    way = float(np.median(np.linalg.norm(trial.positions - starts, axis=1)))
    return trial.formed_at, trial.closest / scenario.control.safe_distance, excess, way


class IrSimRobots:
    """IR-SIM's differential drives, in the place of the simulator's own."""

    def __init__(self, x: Array, heading: Array, folder: Path) -> None:
        with redirect_stdout(None):
            import irsim
        limits = {"vel_min": [-_TOP, -_TOP_TURN], "vel_max": [_TOP, _TOP_TURN], "acce": [2.5, 3.2]}
        kind = limits | {"kinematics": {"name": "diff"}, "shape": {"name": "circle", "radius": 0.1}}
        robots = [
            kind | {"state": state} for state in np.column_stack([x[:, :2], heading]).tolist()
        ]
        world = {"height": 10, "width": 10, "offset": [-5, -5], "step_time": _STEP}
        (folder / "world.yaml").write_text(yaml.safe_dump({"world": world, "robot": robots}))
        self._world = irsim.make(
            str(folder / "world.yaml"), display=False, disable_all_plot=True, log_level="CRITICAL"
        )
        self.x = x
        self.heading = heading
        self.turn_rate = 0 * heading

    def step_world(self, speed: float) -> None:
        """IR-SIM's whole step, with its test for collisions, for robots that go at a ``speed``."""
        robots = range(len(self.x))
        self._world.step([np.array([[speed], [0.0]]) for _ in robots], [*robots])

    def move(self, commands: Array, *_: Any) -> None:
        """One of IR-SIM's steps."""
        rows = []
        for robot, command in zip(self._world.robot_list, commands, strict=True):
            robot.step(command[[0, 2], None])
            rows.append([*robot.state[:3, 0], *robot.velocity[:, 0]])
        x, y, self.heading, speed, self.turn_rate = np.transpose(rows)
        self.x = np.column_stack([x, y, speed * np.cos(self.heading), speed * np.sin(self.heading)])


def peer(session: Session) -> Iterator[str]:
    """Time to form and error on a path, for us and for a P controller on the same slots.

    One P controller gets the true poses at once, and turns the wheels itself. It would lose that
    as a ``controller``, so such a one is a second peer.
    """
    if not find_spec("irsim"):
        yield f"\nLeft out: {MissingExtraError('IR-SIM', 'bench')}"
        return
    seeds = range(1 if session.quick else 6)
    medians = np.median(for_seeds(_duel, seeds), axis=0)
    learning, *times = (f"{time:.1f} s" for time in medians[:4])
    errors = [f"{1e3 * error:.1f} mm" for error in medians[4:]]
    faster = verdict(medians[1] < medians[2:4].min(), "faster")
    smaller = verdict(medians[4] < medians[5:].min(), "smaller")
    rows = [
        ["to form, with learning", learning, times[1], "", ""],
        ["to form, from a saved gain", *times, faster],
        ["RMS error on a path", *errors, smaller],
    ]
    title = f"Six of IR-SIM's robots, the median of {len(seeds)} starts"
    yield table(title, ("", "ours", "P controller", "P as a controller:=", "target"), rows)


def _duel(seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    angles = np.arange(6) * np.pi / 3
    starts = np.column_stack(
        [1.16 * np.cos(angles), 1.16 * np.sin(angles), rng.uniform(-3.1, 3.1, 6)]
    )
    settings = {
        **{"agents": 6, "spacing": 0.8, "rate": 20, "control.max_speed": _TOP, "plant.latency": 0},
        **{"robots.command": "twist", "robots.drive": "differential"},
        "robots.each": {f"agent_{k}": {"start": start} for k, start in enumerate(starts.tolist())},
    }
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def trial(law: Law | None = None, **more: Any) -> Trial:
            made = Trial(settings | more, law)
            made.robots.body = IrSimRobots(made.robots.x, made.robots.body.heading, folder)
            return made

        learned = trial().form(30)
        if held := learned.status.tuned.gain:
            held.gain.save(folder / "gain.npz")
        saved = trial(gain=folder / "gain.npz").form(30)
        t = np.linspace(0, _LAP[1], 41)
        turn = 2 * np.pi * t / _LAP[1]
        waypoints = np.column_stack([t, _LAP[0] * np.sin(turn), _LAP[0] * (1 - np.cos(turn))])
        np.savetxt(folder / "lap.csv", waypoints, delimiter=",")
        on_path: dict[str, Any] = {"gain": folder / "gain.npz", "path": folder / "lap.csv"}
        slots, error = _lapped(trial(**on_path))
        times = [_by_p_control(trial(), gain, [saved.status.slots] * 400)[0] for gain in _P_GAINS]
        theirs = [_rms(_by_p_control(trial(), gain, slots)[1]) for gain in _P_GAINS]
        laws = [partial(pd, kp=gain, kd=0) for gain in _P_GAINS]
        hooked_time = min(trial(law, gain=on_path["gain"]).form(30).formed_at for law in laws)
        hooked_error = min(_lapped(trial(law, **on_path))[1] for law in laws)
    to_form = [learned.formed_at, saved.formed_at, min(times), hooked_time]
    return [*to_form, error, min(theirs), hooked_error]


def _lapped(trial: Trial) -> tuple[list[Array], float]:
    """The slots at each tick of a lap, and the true RMS error from them."""
    period = trial.setup.period
    slots = []
    errors = []
    for _ in range(round(_LAP[1] / period)):
        positions = trial.true_positions(ahead=period / 2)
        slots.append(trial.run(period).status.slots)
        errors.append(lengths(positions - slots[-1]))
    return slots, _rms(errors)


def _by_p_control(trial: Trial, gain: float, slots: list[Array]) -> tuple[float, list[Array]]:
    """Proportional tracking with the slot's speed and turn fed forward, as ours are.

    At a slot that stands, it turns towards it, forwards or backwards, and drives by how far it is.
    """
    robots = trial.robots
    period = trial.setup.period
    since = math.inf
    errors = []
    points = np.array(slots) @ [1, 1j]
    velocities = np.gradient(points, period, axis=0)
    bends = (np.gradient(velocities, period, axis=0) * velocities.conj()).imag
    bends /= np.maximum(np.abs(velocities) ** 2, _AT_REST**2)
    for tick, (goal, velocity, bend) in enumerate(zip(slots, velocities, bends, strict=True), 1):
        errors.append(np.linalg.norm(goal - robots.x[:, :2], axis=1))
        ahead, aside = turned(goal - robots.x[:, :2], -robots.body.heading).T
        far = np.hypot(ahead, aside) > FORMED / 4
        turn = 2 * gain * np.arctan2(aside * np.sign(ahead), np.abs(ahead))
        commands = np.column_stack([gain * ahead, 0 * ahead, turn]) * far[:, None]
        own = velocity * np.exp(-1j * robots.body.heading)
        moving = np.abs(velocity) > _AT_REST
        sideways = (own.imag + gain * aside) * np.sign(own.real) / np.abs(own).clip(_AT_REST)
        tracking = [own.real + gain * ahead, 0 * ahead, bend + 2 * gain * sideways]
        commands[moving] = np.column_stack(tracking)[moving]
        robots.advance(commands.clip([-_TOP, 0, -_TOP_TURN], [_TOP, 0, _TOP_TURN]), period)
        formed = (
            errors[-1].max() < FORMED and np.linalg.norm(robots.x[:, 2:], axis=1).max() < AT_REST
        )
        since = min(since, tick * period) if formed else math.inf
    return since, errors


def _rms(errors: list[Array]) -> float:
    """Over the last three quarters, when the fleet is under way."""
    return float(np.sqrt(np.mean(np.square(errors[len(errors) // 4 :]))))
