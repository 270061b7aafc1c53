"""The safety filter: barriers give linear constraints on the input, and one QP meets them.

At each tick, every barrier in ``filter.BARRIERS`` says how much room each robot has left. The
robot's kind turns these gaps into constraints under which it can always stop in time, and ``qp.py``
finds the nearest input that meets them.

To add a barrier, write one file in this folder, and add its name to ``BARRIERS`` in ``filter.py``.
The file has a function ``gaps(scene: Scene) -> Gaps | None``, which returns None where the barrier
does not apply. For R robots in d = 2 or 3 dimensions, in the world frame, it reads:

- ``scene.points (R, d)``: the robots' positions, in m.
- ``scene.radii (R,)``: their radii, in m.
- ``scene.margin (R,)``: how far each may be from its position, in m.

It returns k gaps, of which a robot may have any number:

- ``rows (k,)``: each gap's robot, as an integer index into ``scene.points``.
- ``normals (k, d)``: unit vectors that point away from the obstacle, into free space.
- ``sizes (k,)``: the distance left, in m, with the radius and the margin already taken off. It is
  negative for a robot that is too close.

This ``ceiling.py`` keeps drones below 2 m::

    import numpy as np

    from decomp_lqr_ros.safety.barrier import Gaps, Scene

    HEIGHT = 2.0  # m

    def gaps(scene: Scene) -> Gaps | None:
        count, dimensions = scene.points.shape
        if dimensions < 3:
            return None
        return Gaps.to_static_obstacles(
            rows=np.arange(count),
            normals=np.tile([0.0, 0.0, -1.0], (count, 1)),
            sizes=HEIGHT - scene.points[:, 2] - scene.radii - scene.margin,
        )

Check it with ``Fleet.simulated``, by ``go_to(..., wait=False)``, ``wait`` and ``true_positions``.

- A listed barrier applies to every scenario, and so to every test. To switch it on or to give it
  parameters, add a key in ``scenario/keys.py``, and a field to the ``Scene`` that
  ``fleet/agent/guard.py`` builds.
- For an obstacle that moves, construct ``Gaps`` with its ``approach`` and ``age`` too.
- A barrier keeps no state, since it may be called several times in a tick.
- A negative size pushes a robot back, also before the gain is active. To prevent that, clip the
  size at zero unless ``scene.steered``.
- Neither the planner nor the simulator's random starts know of barriers. A goal behind one is given
  up after 20 s without progress.
"""
