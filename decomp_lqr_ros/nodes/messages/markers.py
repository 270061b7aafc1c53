"""The scene's marks to and from rviz's markers."""

import numpy as np
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point
from std_msgs.msg import ColorRGBA
from visualization_msgs.msg import Marker, MarkerArray

from decomp_lqr_ros.views.scene import Kind, Mark

_TYPES = {
    Kind.BALLS: Marker.SPHERE_LIST,
    Kind.LINES: Marker.LINE_LIST,
    Kind.STRIP: Marker.LINE_STRIP,
    Kind.ARROW: Marker.ARROW,
    Kind.TEXT: Marker.TEXT_VIEW_FACING,
}
_KINDS = {number: kind for kind, number in _TYPES.items()}

# An arrow's x is its shaft, and a text's the width of a space.
_SCALES = {Kind.BALLS: (1, 1, 1), Kind.ARROW: (0.4, 1, 1), Kind.TEXT: (0.4, 0, 1)}


def write_marks(marks: list[Mark], frame: str, stamp: Time) -> MarkerArray:
    """The markers. What has nothing to show is deleted."""
    array = MarkerArray(markers=[_marker(mark) for mark in marks])
    for marker in array.markers:
        marker.header.frame_id = frame
        marker.header.stamp = stamp
    return array


def read_marks(array: MarkerArray) -> list[Mark]:
    """The marks. Markers of other types, or with numbers that are not finite, are passed over."""
    marks = (_mark(marker) for marker in array.markers if marker.type in _KINDS)
    return [mark for mark in marks if np.isfinite(mark.points).all()]


def _marker(mark: Mark) -> Marker:
    marker = Marker(ns=mark.name, id=mark.index, type=_TYPES[mark.kind])
    if not len(mark.points):
        marker.action = Marker.DELETE
        return marker
    scale = marker.scale
    shares = _SCALES.get(mark.kind, (1, 0, 0))
    scale.x, scale.y, scale.z = (float(share * mark.size) for share in shares)
    marker.lifetime = Duration(sec=round(mark.lifetime))
    rows = np.reshape(mark.colours, (-1, 4)).tolist()
    colours = [ColorRGBA(r=r, g=g, b=b, a=a) for r, g, b, a in rows]
    marker.color = colours[0]
    marker.colors = colours if np.ndim(mark.colours) > 1 else []
    points = [Point(x=x, y=y, z=z) for x, y, z in mark.points.tolist()]
    if mark.kind is Kind.TEXT:  # rviz's font has ASCII alone
        marker.pose.position = points[0]
        marker.text = mark.text.replace("°", " deg").encode("ascii", "replace").decode()
    else:
        marker.points = points
    return marker


def _mark(marker: Marker) -> Mark:
    kind = _KINDS[marker.type]
    points = [marker.pose.position] if kind is Kind.TEXT else marker.points
    points = points if marker.action == Marker.ADD else []
    return Mark(
        marker.ns,
        kind,
        np.array([(p.x, p.y, p.z) for p in points]).reshape(-1, 3),
        max(marker.scale.x, marker.scale.z),
        np.array([(c.r, c.g, c.b, c.a) for c in marker.colors or [marker.color]]),
        marker.id,
        marker.text,
        marker.lifetime.sec,
    )
