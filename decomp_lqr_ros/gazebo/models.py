"""The robots of a Gazebo world: one model for each ``body`` that a kind of robot names.

The dimensions and limits are published ones, and the top speeds are the scenario's.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from decomp_lqr_ros.gazebo.sdf import (
    DARK,
    Colour,
    box,
    cylinder,
    element,
    hinge,
    inertial,
    solid,
    sphere,
    system,
    visual,
)

STATE_RATE = 50
"""Poses, and odometry messages, in a second."""
_HERE = (0, 0, 0, 0, 0, 0)
_ON_ITS_SIDE = (0, 0, 0, math.pi / 2, 0, 0)
_LIDAR_HEIGHT = 0.17  # m
_DECK_HEIGHT = 0.11  # m
_DECK_THICKNESS = 0.02  # m


@dataclass(frozen=True)
class Robot:
    """What the scenario says of one robot. It may give no ``radius``."""

    name: str
    colour: Colour
    max_speed: float
    max_turn_rate: float
    has_lidar: bool
    radius: float | None

    def topic(self, name: str) -> str:
        """One of its topics in Gazebo."""
        return f"/model/{self.name}/{name}"


def differential(robot: Robot) -> list[Element]:
    """A TurtleBot3 Burger. As in ROBOTIS's model, only speeding up forwards has a limit."""
    radius = 0.033
    track = 0.16
    casters = [
        element(
            "collision",
            name=f"caster_{k}",
            pose=(x, 0, 0.006 + lift, 0, 0, 0),
            geometry=sphere(0.006),
            surface={"friction": {"ode": {"mu": 0, "mu2": 0}}},
        )
        for k, (x, lift) in enumerate([(-0.081, 0), (0.035, 0.0005)])
    ]
    base = element(
        "link",
        inertial(0.8, (0.003, 0.003, 0.0026), x=-0.015, z=0.04),
        *solid("chassis", box(0.138, 0.138, 0.12), (-0.032, 0, 0.08, 0, 0, 0), robot.colour),
        *casters,
        *_lidar(robot),
        name="base_link",
    )
    drive = system(
        "DiffDrive",
        left_joint="left_joint",
        right_joint="right_joint",
        wheel_separation=track,
        wheel_radius=radius,
        max_linear_acceleration=1.0,
        min_linear_velocity=-robot.max_speed,
        max_linear_velocity=robot.max_speed,
        min_angular_velocity=-robot.max_turn_rate,
        max_angular_velocity=robot.max_turn_rate,
        odom_publish_frequency=STATE_RATE,
    )
    left, right = (
        _wheel(name, (0, side * track / 2), radius, 0.018)
        for name, side in (("left", 1), ("right", -1))
    )
    return [base, *left, *right, drive]


def mecanum(robot: Robot) -> list[Element]:
    """A Husarion ROSbot on mecanum wheels, whose rollers are a friction along one diagonal."""
    radius = 0.047
    wheelbase = 0.106
    track = 0.192
    base = element(
        "link",
        inertial(2.4, (0.006, 0.009, 0.012), z=0.05),
        *solid("chassis", box(0.2, 0.15, 0.11), (0, 0, 0.075, 0, 0, 0), robot.colour),
        *_lidar(robot),
        name="base_link",
    )
    corners = {"front_left": (1, 1), "front_right": (1, -1)}
    corners |= {"back_left": (-1, 1), "back_right": (-1, -1)}
    wheels = [
        part
        for name, (x, y) in corners.items()
        for part in _wheel(name, (x * wheelbase / 2, y * track / 2), radius, 0.035, -x * y)
    ]
    drive = system(
        "MecanumDrive",
        wheel_separation=track,
        wheelbase=wheelbase,
        wheel_radius=radius,
        min_acceleration=-1.0,
        max_acceleration=1.0,
        odom_publish_frequency=STATE_RATE,
        **{f"{name}_joint": f"{name}_joint" for name in corners},
    )
    return [base, *wheels, drive]


def multicopter(robot: Robot) -> list[Element]:
    """An AscTec Hummingbird, by the parameters of RotorS, under Gazebo's velocity controller."""
    arm = 0.17
    thrust = 8.54858e-6
    moment = 0.016
    height = 0.05
    base = element(
        "link",
        inertial(0.68, (0.007, 0.007, 0.012), z=height),
        *solid("body", box(0.16, 0.16, 2 * height), (0, 0, height, 0, 0, 0), robot.colour),
        visual("along", box(2 * arm, 0.02, 0.02), (0, 0, height, 0, 0, 0), DARK),
        visual("across", box(0.02, 2 * arm, 0.02), (0, 0, height, 0, 0, 0), DARK),
        name="base_link",
    )
    parts = [base]
    rotors = []
    space = f"model/{robot.name}"
    for k, (x, y) in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1)]):
        name = f"rotor_{k}"
        anticlockwise = bool(y)
        blade = visual("blade", box(0.2, 0.015, 0.004), _HERE, robot.colour)
        place = (arm * x, arm * y, height + 0.015, 0, 0, 0)
        motor = system(
            "MulticopterMotorModel",
            robotNamespace=space,
            jointName=f"{name}_joint",
            linkName=name,
            turningDirection="ccw" if anticlockwise else "cw",
            timeConstantUp=0.0125,
            timeConstantDown=0.025,
            maxRotVelocity=838,
            motorConstant=thrust,
            momentConstant=moment,
            commandSubTopic="motors",
            actuator_number=k,
            rotorDragCoefficient=8.06428e-5,
            rollingMomentCoefficient=1e-6,
            rotorVelocitySlowdownSim=10,
            motorType="velocity",
        )
        mass = inertial(0.005, (1e-5, 2e-5, 2e-5))
        parts += [element("link", mass, blade, name=name, pose=place), hinge(name, (0, 0, 1))]
        parts.append(motor)
        rotors.append(
            element(
                "rotor",
                jointName=f"{name}_joint",
                forceConstant=thrust,
                momentConstant=moment,
                direction=1 if anticlockwise else -1,
            )
        )
    control = system(
        "MulticopterVelocityControl",
        element("rotorConfiguration", *rotors),
        library="multicopter-control",
        robotNamespace=space,
        commandSubTopic="cmd_vel",
        comLinkName="base_link",
        velocityGain=(1.5, 1.5, 1.5),
        attitudeGain=(0.8, 0.8, 0.025),
        angularRateGain=(0.2, 0.2, 0.01),
        maximumLinearAcceleration=(3, 3, 3),
    )
    odometry = system(
        "OdometryPublisher", dimensions=3, odom_frame="map", odom_publish_frequency=STATE_RATE
    )
    return [*parts, control, odometry]


MODELS: dict[str, tuple[Callable[[Robot], list[Element]], float]] = {
    "two wheels": (differential, 0.25),
    "omni wheels": (mecanum, 0.3),
    "multicopter": (multicopter, 0.54),
}
"""By a kind's ``body``: its parts, and the distance at which two such robots may touch."""


def model(robot: Robot, body: str, place: tuple[float, ...]) -> Element:
    """The robot at its ``place (x, y, z, heading)``. It publishes its true pose."""
    poses = system(
        "PosePublisher",
        publish_model_pose=True,
        publish_nested_model_pose=True,
        publish_link_pose=False,
        update_frequency=STATE_RATE,
    )
    make, width = MODELS[body]
    base, *parts = make(robot)
    if robot.radius and 2 * robot.radius > width:  # a deck gives it its size, below any lidar
        deck = cylinder(robot.radius, _DECK_THICKNESS)
        base.extend(solid("deck", deck, (0, 0, _DECK_HEIGHT, 0, 0, 0), robot.colour))
    pose = (*place[:3], 0, 0, place[3])
    return element("model", base, *parts, poses, name=robot.name, pose=pose)


def _wheel(
    name: str, at: tuple[float, float], radius: float, width: float, rollers: int = 0
) -> list[Element]:
    """With ``rollers`` of 1 or −1 it grips only along that diagonal."""
    friction = element("ode", mu=1.0, mu2=0.0 if rollers else 1.0)
    if rollers:
        friction.extend(element("ode", fdir1=(1, rollers, 0)))
        friction[-1].set("gz:expressed_in", "base_link")
    tyre = sphere(radius) if rollers else cylinder(radius, width)
    surface = element("surface", element("friction", friction))
    link = element(
        "link",
        inertial(0.1, [0.05 * radius**2] * 3),
        visual("tyre", cylinder(radius, width), _ON_ITS_SIDE, DARK),
        element("collision", surface, name="tyre_collision", pose=_ON_ITS_SIDE, geometry=tyre),
        name=name,
        pose=(*at, radius, 0, 0, 0),
    )
    return [link, hinge(name, (0, 1, 0))]


def _lidar(robot: Robot) -> list[Element]:
    """An LDS-01 above the robot's origin. Its housing is all that other robots' lidars see."""
    place = (0, 0, _LIDAR_HEIGHT, 0, 0, 0)
    housing = visual("lidar_housing", cylinder(0.035, 0.08), place, DARK)
    rays = {"samples": 360, "min_angle": -math.pi, "max_angle": math.pi * 179 / 180}
    lidar = element(
        "lidar",
        scan={"horizontal": rays},
        range={"min": 0.12, "max": 3.5},
        noise={"type": "gaussian", "mean": 0, "stddev": 0.01},
    )
    sensor = element(
        "sensor",
        lidar,
        name="lidar",
        kind="gpu_lidar",
        pose=place,
        topic=robot.topic("scan"),
        gz_frame_id=f"{robot.name}/base_link",
        update_rate=5,
    )
    return [housing, sensor][: 1 + robot.has_lidar]
