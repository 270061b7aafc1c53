"""Unequal pucks that slide on a floor and bump into each other, in MuJoCo."""

import numpy as np

from decomp_lqr_ros.errors import MissingExtraError
from decomp_lqr_ros.estimation.reports import padded_reports
from decomp_lqr_ros.learning.alignment import Readings
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.scenario.keys import Scenario
from decomp_lqr_ros.scenario.setup import Setup
from decomp_lqr_ros.sim.faults import Faults
from decomp_lqr_ros.sim.plant import Bodies
from decomp_lqr_ros.sim.samples import SensorSample
from decomp_lqr_ros.sim.starts import start_positions

_STEP = 0.002  # s
_PUCK_SHARE = 2 / 3  # of the radius that the controller keeps clear
_SMALLEST_PUCK = 0.05  # m of radius
# The four joints give each puck the coordinates x, y, z and heading.
_PUCK = """
<body pos="{x} {y} 0.03">
  <joint type="slide" axis="1 0 0" damping="{drag}"/>
  <joint type="slide" axis="0 1 0" damping="{drag}"/>
  <joint type="slide" axis="0 0 1"/>
  <joint type="hinge" axis="0 0 1" damping="0.01"/>
  <geom type="cylinder" size="{radius} 0.03" mass="{mass}"/>
</body>"""
_WORLD = """
<mujoco>
  <option timestep="{step}" cone="elliptic"/>
  <default><geom friction="{friction} 0.001 0.0001"/></default>
  <worldbody><geom type="plane" size="0 0 1"/>{pucks}</worldbody>
</mujoco>"""


class Physics:
    """The scenario's robots, which take forces and begin with random headings."""

    def __init__(self, scenario: Scenario, setup: Setup) -> None:
        try:
            import mujoco
        except ImportError:
            raise MissingExtraError("robots.source mujoco", "mujoco") from None
        self._scenario = scenario
        self._bodies = Bodies.of(scenario)
        self._starts = start_positions(scenario, setup)
        radii = np.maximum(_PUCK_SHARE * setup.world.radii, _SMALLEST_PUCK)
        rows = zip(self._starts, self._bodies.mass, self._bodies.drag, radii, strict=True)
        pucks = "".join(
            _PUCK.format(x=x, y=y, mass=mass, drag=drag, radius=radius)
            for (x, y), mass, drag, radius in rows
        )
        world = _WORLD.format(step=_STEP, friction=scenario.plant.friction, pucks=pucks)
        self._mujoco = mujoco
        self._model = mujoco.MjModel.from_xml_string(world)
        self._data = mujoco.MjData(self._model)
        self._rng = np.random.default_rng([scenario.seed, 4])
        self._data.qpos[3::4] = self._rng.uniform(-np.pi, np.pi, len(self._starts))
        self._time = 0.0
        self._faults = Faults(scenario, setup, setup.everyone)

    def advance(self, forces: Array, seconds: float) -> None:
        """Apply world-frame ``forces`` for ``seconds``."""
        self._time += seconds
        plant = self._scenario.plant
        if plant.changes:
            self._set_masses(Bodies.of(self._scenario, self._time).mass)
        self._data.xfrc_applied[1:, :2] = self._bodies.wiring[:, None] * forces + plant.push
        for _ in range(round((self._time - self._data.time) / _STEP)):
            self._mujoco.mj_step(self._model, self._data)

    def sense(self, now: float) -> Readings:
        """Return the robots' noisy odometry, stamped ``now``."""
        position = self._data.qpos.reshape(-1, 4)
        velocity = self._data.qvel.reshape(-1, 4)
        x = np.hstack([self._starts + position[:, :2], velocity[:, :2]])
        noise = np.repeat(self._scenario.plant.noise, 2) * self._rng.standard_normal(x.shape)
        x += noise
        count = len(x)
        sample = SensorSample(
            stamps=np.full(count, now),
            position=x[:, :2],
            heading=position[:, 3],
            velocity=x[:, 2:],
            turn_rate=velocity[:, 3],
            sent=np.ones(count, bool),
        )
        numbers = padded_reports(self._faults.reports(self._time, sample))
        return Readings(np.arange(count), sample.stamps, numbers)

    def _set_masses(self, mass: Array) -> None:
        if (self._model.body_mass[1:] != mass).any():  # body 0 is the world
            self._model.body_mass[1:] = mass
            # MuJoCo derives constants from the masses, and moves the data it is given to do so.
            self._mujoco.mj_setConst(self._model, self._mujoco.MjData(self._model))
