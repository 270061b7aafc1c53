"""The robots of a Gazebo world: one model for each ``body`` that a kind of robot names.

The dimensions and limits are published ones, in SI units, and the top speeds are the scenario's.
Each model's function returns its parts, with the base link first.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from xml.etree.ElementTree import Element

from decomp_lqr_ros.gazebo.sdf import (
    DARK,
    Colour,
    Pose,
    box,
    cylinder,
    element,
    hinge,
    inertial,
    pose_at,
    solid,
    sphere,
    system,
    visual,
)

STATE_RATE = 50
"""Poses, and odometry messages, in a second."""

_ON_ITS_SIDE = pose_at(roll=math.pi / 2)
_LIDAR_HEIGHT = 0.17  # m
_DECK_HEIGHT = 0.11  # m
_DECK_THICKNESS = 0.02  # m
_THRUST = 8.54858e-6  # N for each (rad/s)² of a rotor's speed
_MOMENT = 0.016  # m, the ratio of a rotor's torque to its thrust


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
        """Return the full name in Gazebo of one of the robot's topics."""
        return f"/model/{self.name}/{name}"


def differential(robot: Robot) -> list[Element]:
    """A TurtleBot3 Burger. As in ROBOTIS's model, only speeding up forwards has a limit."""
    radius = 0.033
    track = 0.16
    casters = [
        element(
            "collision",
            name=f"caster_{k}",
            pose=pose_at(x=x, z=0.006 + lift),
            geometry=sphere(0.006),
            surface={"friction": {"ode": {"mu": 0, "mu2": 0}}},
        )
        for k, (x, lift) in enumerate([(-0.081, 0), (0.035, 0.0005)])
    ]
    base = element(
        "link",
        inertial(0.8, (0.003, 0.003, 0.0026), x=-0.015, z=0.04),
        *solid("chassis", box(0.138, 0.138, 0.12), pose_at(x=-0.032, z=0.08), robot.colour),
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
    left = _wheel("left", (0, track / 2), radius, width=0.018)
    right = _wheel("right", (0, -track / 2), radius, width=0.018)
    return [base, *left, *right, drive]


def mecanum(robot: Robot) -> list[Element]:
    """A Husarion ROSbot on mecanum wheels, whose rollers are a friction along one diagonal."""
    radius = 0.047
    wheelbase = 0.106
    track = 0.192
    base = element(
        "link",
        inertial(2.4, (0.006, 0.009, 0.012), z=0.05),
        *solid("chassis", box(0.2, 0.15, 0.11), pose_at(z=0.075), robot.colour),
        *_lidar(robot),
        name="base_link",
    )
    corners = {
        "front_left": (1, 1),
        "front_right": (1, -1),
        "back_left": (-1, 1),
        "back_right": (-1, -1),
    }
    wheels = []
    for name, (front, left) in corners.items():
        centre = (front * wheelbase / 2, left * track / 2)
        wheels += _wheel(name, centre, radius, width=0.035, rollers=-front * left)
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
    arm = 0.17  # m from the centre to a rotor
    height = 0.05  # m of the centre above the floor
    base = element(
        "link",
        inertial(0.68, (0.007, 0.007, 0.012), z=height),
        *solid("body", box(0.16, 0.16, 2 * height), pose_at(z=height), robot.colour),
        visual("along", box(2 * arm, 0.02, 0.02), pose_at(z=height), DARK),
        visual("across", box(0.02, 2 * arm, 0.02), pose_at(z=height), DARK),
        name="base_link",
    )
    parts = [base]
    rotors = []
    namespace = f"model/{robot.name}"
    for k, (x, y) in enumerate([(1, 0), (0, 1), (-1, 0), (0, -1)]):
        name = f"rotor_{k}"
        anticlockwise = y != 0
        blade = visual("blade", box(0.2, 0.015, 0.004), pose_at(), robot.colour)
        place = pose_at(x=arm * x, y=arm * y, z=height + 0.015)
        mass = inertial(0.005, (1e-5, 2e-5, 2e-5))
        parts += [element("link", mass, blade, name=name, pose=place), hinge(name, (0, 0, 1))]
        parts.append(_motor(k, namespace, anticlockwise))
        rotors.append(
            element(
                "rotor",
                jointName=f"{name}_joint",
                forceConstant=_THRUST,
                momentConstant=_MOMENT,
                direction=1 if anticlockwise else -1,
            )
        )
    control = system(
        "MulticopterVelocityControl",
        element("rotorConfiguration", *rotors),
        library="multicopter-control",
        robotNamespace=namespace,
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


@dataclass(frozen=True)
class Body:
    """A model's function ``parts``, and the distance ``width`` in metres at which two may touch."""

    parts: Callable[[Robot], list[Element]]
    width: float


MODELS = {
    "two wheels": Body(differential, width=0.25),
    "omni wheels": Body(mecanum, width=0.3),
    "multicopter": Body(multicopter, width=0.54),
}
"""The models, by the ``body`` of a kind of robot."""


def model(robot: Robot, body: Body, pose: Pose) -> Element:
    """Return the robot's model at its ``pose``. The model publishes its true pose."""
    poses = system(
        "PosePublisher",
        publish_model_pose=True,
        publish_nested_model_pose=True,
        publish_link_pose=False,
        update_frequency=STATE_RATE,
    )
    base, *parts = body.parts(robot)
    if robot.radius and 2 * robot.radius > body.width:  # a deck gives it its size, below any lidar
        deck = cylinder(robot.radius, _DECK_THICKNESS)
        base.extend(solid("deck", deck, pose_at(z=_DECK_HEIGHT), robot.colour))
    return element("model", base, *parts, poses, name=robot.name, pose=pose)


def _motor(k: int, namespace: str, anticlockwise: bool) -> Element:
    """Return the plugin that drives a multicopter's rotor ``k``."""
    name = f"rotor_{k}"
    return system(
        "MulticopterMotorModel",
        robotNamespace=namespace,
        jointName=f"{name}_joint",
        linkName=name,
        turningDirection="ccw" if anticlockwise else "cw",
        timeConstantUp=0.0125,
        timeConstantDown=0.025,
        maxRotVelocity=838,
        motorConstant=_THRUST,
        momentConstant=_MOMENT,
        commandSubTopic="motors",
        actuator_number=k,
        rotorDragCoefficient=8.06428e-5,
        rollingMomentCoefficient=1e-6,
        rotorVelocitySlowdownSim=10,
        motorType="velocity",
    )


def _wheel(
    name: str, at: tuple[float, float], radius: float, width: float, rollers: int = 0
) -> list[Element]:
    """Return a wheel and its joint. With ``rollers`` of 1 or −1 it grips only on that diagonal."""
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
        pose=pose_at(*at, z=radius),
    )
    return [link, hinge(name, (0, 1, 0))]


def _lidar(robot: Robot) -> list[Element]:
    """Return an LDS-01 above the robot's origin, or only its housing, which other lidars see."""
    place = pose_at(z=_LIDAR_HEIGHT)
    housing = visual("lidar_housing", cylinder(0.035, 0.08), place, DARK)
    if not robot.has_lidar:
        return [housing]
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
    return [housing, sensor]
