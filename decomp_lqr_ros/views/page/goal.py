"""The handle with which the goal is dragged."""

from collections.abc import Callable

import numpy as np
import viser

from decomp_lqr_ros.formation.transforms import headings_of
from decomp_lqr_ros.lqr.matrices import Array
from decomp_lqr_ros.views.scene import Mark

_PIXELS = 70  # of the handle, at any zoom
_GRACE = 1.5  # s after a drag, in which the goal's mark has not caught up yet
_FREE = (-1e3, 1e3)  # rad, the limits of a rotation that is allowed
_LOCKED = (0.0, 0.0)


class GoalHandle:
    """Sits on the goal's mark. When it is let go, ``send`` gets ``(x, y, z, heading)``."""

    def __init__(
        self, server: viser.ViserServer, spatial: bool, send: Callable[[Array], None]
    ) -> None:
        self._server = server
        self._send = send
        self._now = 0.0
        self._dragged_until = 0.0
        self._moved = False
        self._handle = server.scene.add_transform_controls(
            "/handle",
            _PIXELS,
            fixed=True,
            line_width=4,
            active_axes=(True, True, spatial),
            disable_axes=True,  # their arrows would hide the goal's own, which shows its heading
            rotation_limits=(_LOCKED, _LOCKED, _FREE),
            depth_test=False,
            visible=False,
        )
        self._handle.on_update(self._dragged)

    def follow(self, arrow: Mark | None, now: float) -> None:
        """Move to the goal's ``arrow``, unless the handle is being dragged."""
        self._now = now
        self._handle.visible = arrow is not None
        if arrow and now > self._dragged_until:
            place = arrow.points[0]
            x, y, _ = arrow.points[-1] - place
            half_heading = np.arctan2(y, x) / 2
            self._handle.position = place
            self._handle.wxyz = np.array([np.cos(half_heading), 0, 0, np.sin(half_heading)])

    async def _dragged(self, event: viser.TransformControlsEvent) -> None:
        """A coroutine, because viser would run plain functions on many threads, out of order."""
        moved = self._moved
        self._moved = event.phase == "update"
        self._dragged_until = self._now + _GRACE if event.phase == "end" else np.inf
        # A mere click must not end a path, and viser also ends the drag of a browser that is gone.
        if event.phase == "end" and moved and event.client_id in self._server.get_clients():
            xyzw = np.roll(self._handle.wxyz, -1)
            heading = headings_of(xyzw)
            self._send(np.append(self._handle.position, heading))
