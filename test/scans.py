"""Scans from closed forms."""

import math

import numpy as np

from decomp_lqr_ros.estimation.scan import Scan, View
from decomp_lqr_ros.formation.transforms import IDENTITY
from decomp_lqr_ros.perception.lidar import Lidar


def scan_of(ranges, first=0.0, step=None, limits=(0.12, 3.5), interval=0.0, mount=IDENTITY):
    step = step or math.tau / len(ranges)
    return Scan.of(0, 10.0, (first, step), np.array(ranges), limits, interval, mount)


def view_of(scan, position=0j, heading=0.0, turning=0.0, now=10.5):
    middle = Lidar(0.15).middle_of(scan, now)
    return View.of(scan, middle, lambda time: (position, heading + turning * (time - 10)))


def disc(centre, radius, angles):
    seen = centre * np.exp(-1j * angles)
    with np.errstate(invalid="ignore"):
        return np.where(seen.real > 0, seen.real - np.sqrt(radius**2 - seen.imag**2), np.nan)
