"""The scene's marks to and from rviz's markers."""

import numpy as np
from builtin_interfaces.msg import Duration, Time
from geometry_msgs.msg import Point, Vector3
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

# A marker's scale along x, y and z, in units of the mark's size. An arrow's x is its shaft, and a
# text's is the width of a space.
_LINE_SCALE = (1, 0, 0)
_SCALES = {Kind.BALLS: (1, 1, 1), Kind.ARROW: (0.4, 1, 1), Kind.TEXT: (0.4, 0, 1)}


def write_marks(marks: list[Mark], frame: str, stamp: Time) -> MarkerArray:
    """Return the ``marks`` as markers in ``frame``. One with no points deletes its marker."""
    array = MarkerArray(markers=[_marker(mark) for mark in marks])
    for marker in array.markers:
        marker.header.frame_id = frame
        marker.header.stamp = stamp
    return array


def read_marks(array: MarkerArray) -> list[Mark]:
    """Return the markers as marks, without those of other types or with points not finite."""
    marks = (_mark(marker) for marker in array.markers if marker.type in _KINDS)
    return [mark for mark in marks if np.isfinite(mark.points).all()]


def _marker(mark: Mark) -> Marker:
    marker = Marker(ns=mark.name, id=mark.index, type=_TYPES[mark.kind])
    if not len(mark.points):
        marker.action = Marker.DELETE
        return marker
    x, y, z = _SCALES.get(mark.kind, _LINE_SCALE)
    size = float(mark.size)
    marker.scale = Vector3(x=x * size, y=y * size, z=z * size)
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
    if marker.action != Marker.ADD:
        points = []
    elif kind is Kind.TEXT:
        points = [marker.pose.position]
    else:
        points = marker.points
    colours = marker.colors or [marker.color]
    return Mark(
        name=marker.ns,
        kind=kind,
        points=np.array([(each.x, each.y, each.z) for each in points]).reshape(-1, 3),
        size=max(marker.scale.x, marker.scale.z),
        colours=np.array([(each.r, each.g, each.b, each.a) for each in colours]),
        index=marker.id,
        text=marker.text,
        lifetime=marker.lifetime.sec,
    )
