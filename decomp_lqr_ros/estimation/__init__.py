"""Where each robot is: its sources, a Kalman filter, and the tests on its innovations.

A robot's reports pass through these files, in this order. ``fleet/robot_tracker.py`` calls them.

1. ``sources.py`` and ``intake.py`` sort them, and drop the invalid and the late ones.
2. ``frame_tracker.py`` puts them into the world frame.
3. ``estimator.py`` runs the Kalman filter (``filter.py``), the tests (``jumps.py`` and
   ``evidence.py``), and the state machine that may stop a robot (``health.py``).

Lidar scans (``scan.py``) serve two more purposes. ``association.py`` and ``cooperative.py`` correct
the odometry by sightings of teammates. ``relative_poses.py`` finds the start poses.

In shapes, R is the number of robots, and k the number that have a new reading, whose indices are
the ``rows``. The ``axes`` are x, y, (z) and last the heading, so ``[:, :-1]`` is the translation
and ``[:, -1]`` the rotation. A ``place`` is x, y, z and the heading, or a complex x + iy where a
file says so. Units are m, rad and s.
"""
