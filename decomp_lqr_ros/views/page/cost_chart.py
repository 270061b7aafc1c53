"""The cost over the last minutes, as a picture that scales with the panel."""

from collections import deque

import numpy as np

_POINTS = 300  # one a second
_LEAST_COST = 1e-3  # below which a logarithmic axis shows only rounding

# The edges of the axes, in a picture of 300 × 124.
_LEFT = 40
_RIGHT = 292
_TOP = 22
_BOTTOM = 104


class CostChart:
    """Keeps a point for each second."""

    def __init__(self) -> None:
        self._points: deque[tuple[float, float]] = deque(maxlen=_POINTS)

    def add(self, time: float, cost: float) -> None:
        """Take in the fleet's cost at its ``time``."""
        if self._points and time < self._points[-1][0]:
            self._points.clear()  # another run has begun
        if not self._points or time >= self._points[-1][0] + 1:
            self._points.append((time, max(cost, _LEAST_COST)))

    def svg(self) -> str:
        """The chart, with a logarithmic axis over whole decades."""
        line = ""
        labels = ""
        if len(self._points) > 1:
            times, costs = np.transpose(self._points)
            decades = np.log10(costs)
            lowest = np.floor(decades.min())
            highest = max(np.ceil(decades.max()), lowest + 1)
            xs = np.interp(times, times[[0, -1]], [_LEFT, _RIGHT])
            ys = np.interp(decades, [lowest, highest], [_BOTTOM, _TOP])
            line = " ".join(f"{x:.1f},{y:.1f}" for x, y in np.column_stack([xs, ys]))
            labels = (
                _label(_LEFT - 4, _TOP + 4, "end", f"{10**highest:g}")
                + _label(_LEFT - 4, _BOTTOM, "end", f"{10**lowest:g}")
                + _label(_LEFT, _BOTTOM + 15, "start", f"{times[0]:.0f} s")
                + _label(_RIGHT, _BOTTOM + 15, "end", f"{times[-1]:.0f} s")
            )
        return (
            '<svg id="cost" viewBox="0 0 300 124" width="100%" fill="#9aa5b1" font-size="11">'
            f"{_label(_LEFT, 12, 'start', 'Cost over time')}{labels}"
            f'<path d="M{_LEFT} {_TOP}V{_BOTTOM}H{_RIGHT}" fill="none" stroke="#4a525c"/>'
            f'<polyline points="{line}" fill="none" stroke="#7cc4ff" stroke-width="2"/></svg>'
        )


def _label(x: int, y: int, anchor: str, text: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{text}</text>'
