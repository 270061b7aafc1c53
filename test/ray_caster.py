"""Lidars among walls and discs. It shares no code with the package. Points are complex numbers."""

import cmath
import math
from dataclasses import dataclass, field

import numpy as np

DRIVERS = ("gazebo", "lds01", "lds02", "cropped")


def outline(*corners):
    return list(zip(corners, [*corners[1:], corners[0]], strict=True))


def box(width, depth, centre=0j, turn=0.0):
    corners = [complex(x * width, y * depth) / 2 for x, y in ((1, 1), (-1, 1), (-1, -1), (1, -1))]
    return outline(*(centre + corner * cmath.rect(1, turn) for corner in corners))


@dataclass
class Floor:
    """``robots`` are (position, heading), ``walls`` (end, end) and ``posts`` (centre, radius).

    Each lidar is at the ``mount`` (position, heading). A robot shows as a disc of radius ``body``.
    """

    robots: list
    walls: list = field(default_factory=list)
    posts: list = field(default_factory=list)
    body: float = 0.1
    mount: tuple = (0j, 0.0)
    upside_down: bool = False
    driver: str = "gazebo"

    def distances(self, k, angles):
        position, heading = self.robots[k]
        origin = position + self.mount[0] * cmath.rect(1, heading)
        rays = np.exp(1j * (heading + self.mount[1] + (-angles if self.upside_down else angles)))
        nearest = np.full(len(rays), np.inf)
        others = [(place, self.body) for i, (place, _) in enumerate(self.robots) if i != k]
        with np.errstate(all="ignore"):
            for centre, radius in others + self.posts:
                seen = (centre - origin) / rays
                hit = seen.real - np.sqrt(radius**2 - seen.imag**2)
                nearest = np.where((hit > 0) & (hit < nearest), hit, nearest)
            for one, other in self.walls:
                a = (one - origin) / rays
                b = (other - origin) / rays
                hit = a.real + (b.real - a.real) * a.imag / (a.imag - b.imag)
                nearest = np.where(
                    (a.imag * b.imag <= 0) & (hit > 0) & (hit < nearest), hit, nearest
                )
        return nearest

    def scan(self, k, rng):
        """The first angle and step, the ranges, and the least and largest range, as sent."""
        varying = self.driver == "lds02"
        count = int(rng.integers(215, 235)) if varying else 360
        step = math.tau / count
        first = rng.uniform(0, step) if varying else 0.0
        angles = first + step * np.arange(count)
        ranges = self.distances(k, angles) + rng.normal(0, 0.01, count)
        lost = (ranges > (8.0 if varying else 3.5)) | (rng.random(count) < 0.02)
        ranges[lost] = 0.0 if self.driver.startswith("lds") else np.inf
        if varying:
            ranges[rng.random(count) < 0.05] = np.nan
        if self.driver == "cropped":
            ranges[np.abs(angles - math.pi) < 0.5] = np.nan
        return (first, step), ranges.astype(np.float32), (0.0, 100.0) if varying else (0.12, 3.5)


def random_floor(rng, kind):
    """Two to six robots on a floor that is open, or has posts, or in a room, corridor or hall."""
    width, depth = rng.uniform(3.5, 7, 2)
    if kind in ("hall", "posts"):
        width, depth = rng.uniform(4, 12, 2)
    if kind == "corridor":
        depth = rng.uniform(1.5, 2.5)
    taken = []

    def free_place(room):
        while True:
            place = complex(
                rng.uniform(-1, 1) * (width / 2 - 0.4), rng.uniform(-1, 1) * (depth / 2 - 0.4)
            )
            if all(abs(place - other) > room + theirs for other, theirs in taken):
                taken.append((place, room))
                return place
            room *= 0.999

    floor = Floor([], body=rng.choice([0.035, 0.1, 0.17]), driver=rng.choice(DRIVERS))
    floor.mount = (rng.choice([0, -0.032]) + 0j, rng.choice([0, math.pi / 2, math.pi]))
    if kind in ("room", "furnished", "hall", "corridor"):
        floor.walls += box(60 if kind == "corridor" else width, depth)
    if kind == "furnished":
        for _ in range(2):
            floor.walls += box(*rng.uniform(0.3, 0.8, 2), free_place(0.55), rng.uniform(0, 3))
    if kind in ("furnished", "hall", "posts"):
        radii = rng.choice([0.012, 0.035, 0.1], rng.integers(2, 8))
        floor.posts = [(free_place(0.15), radius) for radius in radii]
    count = rng.integers(2, 7)
    floor.robots = [(free_place(0.3), rng.uniform(-math.pi, math.pi)) for _ in range(count)]
    return floor
