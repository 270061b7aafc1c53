"""The coordinator's node, and the topics and services by which people steer it.

Each way to lead the fleet is a subclass of ``Lead`` in a file ``lead_by_<what>.py``, and is listed
in ``LEADS`` of ``steering.py``. Its constructor subscribes, and it passes what comes to
``self.fleet.commands``: ``go_to`` takes a pose, ``follow`` a path, and ``drive`` a velocity. Poses
in any tf frame go to ``self.fleet.follow_poses``. This one leads by points::

    class LeadByPoints(Lead):
        def __init__(self, fleet: FleetAccess) -> None:
            super().__init__(fleet)
            self.subscribe(Point, "formation/point", self._on_point)

        def _on_point(self, point: Point) -> None:
            self.fleet.commands.go_to(np.array([point.x, point.y, point.z, 0.0]))

A lead may also define ``tick``, which is called before each control step, and ``close``.
"""
