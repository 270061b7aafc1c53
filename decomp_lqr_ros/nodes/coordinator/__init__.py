"""The coordinator's node, and the topics and services by which people steer it.

Each way to lead the fleet is a subclass of ``Lead`` in a file ``lead_by_<what>.py``. This one is
``lead_by_points.py``, and ``"lead_by_points:LeadByPoints"`` lists it in ``steering.LEADS``::

    import numpy as np
    from geometry_msgs.msg import Point

    from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess, Lead

    class LeadByPoints(Lead):
        def __init__(self, fleet: FleetAccess) -> None:
            super().__init__(fleet)
            self.subscribe(Point, "formation/point", self._on_point)

        def _on_point(self, point: Point) -> None:
            self.fleet.commands.go_to(np.array([point.x, point.y, point.z, 0.0]))

- A topic with no leading slash follows the fleet's namespace. ``subscribe`` is reliable; for a
  stream, such as a joystick's, pass ``qos=BEST_EFFORT`` from ``nodes/runtime/inbox.py``.
- ``commands.go_to`` takes a pose ``(x, y, z, heading)`` in the world frame, and ``commands.follow``
  rows of them. Poses in any tf frame go to ``self.fleet.follow_poses``.
- ``commands.drive`` takes a velocity ``(x, y, z, turn)`` in the shape's frame, in m/s and rad/s. It
  lasts 0.5 s, so repeat it. Zeros do not end a goal.
- A lead may also define ``tick``, which is called before each control step, and ``close``.
"""
