"""The coordinator's status messages as the panel's blocks of HTML."""

from html import escape
from typing import Any

from decomp_lqr_ros.views.page.keys import HINT
from decomp_lqr_ros.views.scene import AMBER, GREEN, GREY, ORANGE, RED, WHITE, robot_colours

MOST_LISTED = 24
"""The robots that are listed one by one."""

_MOST_WARNINGS = 4
_FAR = 0.05  # m to go, which are worth saying
_NO_STOP = '<span id="no-stop"></span>'  # which disables the button in shell.html
_LEGEND = (
    (GREEN, "goal: drag its square, or turn its arc"),
    (GREEN, "small: where the robots will stand"),
    (WHITE, "slots, pale; a leader, solid"),
    (AMBER, "inputs and the route"),
    (GREY, "walls, links, and robots that are let go"),
    (ORANGE, "seen by lidar"),
    (RED, "a robot in trouble"),
)


def phase(status: dict[str, Any]) -> str:
    """What the fleet is doing, its figures, and any warnings."""
    lines = []
    if status["phase"] != "waiting":
        lines.append(_figures(status))
    if not any(status["detail"].startswith(text) for text in status["troubles"].values()):
        lines.append(status["detail"])
    lines.append(status["gain"])
    warnings = [each for each in status["warnings"] if each not in " ".join(status["commands"])]
    more = len(warnings) - _MOST_WARNINGS
    if more > 0:
        warnings[_MOST_WARNINGS:] = [f"And {more} more, in the terminal"]
    body = [escape(line) for line in lines if line] + [_warning(each) for each in warnings]
    marker = "" if "stop" in status["offered"] else _NO_STOP
    return _block("phase", f"<h3>{escape(_headline(status))}</h3>{marker}" + "<br>".join(body))


def silence() -> str:
    """The block in the place of the phase, while no status messages come."""
    words = "<h3>no news</h3>The coordinator is not heard. The picture may be out of date"
    return _block("phase", words)


def ending(ended: dict[str, str]) -> str:
    """In the place of the phase: how the run has ``ended``, and where its files are."""
    lines = [escape(ended["files"] or "The report is being written")]
    if ended["failure"]:
        lines.insert(0, _warning(ended["failure"]))
    title = f'<h3 id="end">The run has {escape(ended["outcome"])}</h3>'
    return _block("phase", title + _NO_STOP + "<br>".join(lines))


def outcomes(commands: list[str]) -> str:
    """What came of the last commands, the newest first."""
    return _block("answer", "<br>".join(f"<i>{escape(text)}</i>" for text in reversed(commands)))


def robots(status: dict[str, Any]) -> str:
    """Each robot's trouble, and then the robots that have none."""
    names = status["names"]
    rows = []
    if status["phase"] != "waiting":  # whose detail names them
        rows = [_dotted(RED, text) for text in status["troubles"].values()][:MOST_LISTED]
    healthy_robots = [k for k, name in enumerate(names) if name not in status["troubles"]]
    if len(names) <= MOST_LISTED:
        colours = robot_colours(len(names))
        dots = (
            _dotted(colours[k] if status["members"][k] else GREY, names[k]) for k in healthy_robots
        )
        rows.append(" ".join(dots))
    else:
        rows.append(f"{len(healthy_robots)} of {len(names)} robots are well")
    return _block("robots", "<br>".join(rows))


def legend() -> str:
    """What the colours mean, and the keys."""
    return _block("legend", "<br>".join([*(_dotted(*each) for each in _LEGEND), "", HINT]))


def _missing(status: dict[str, Any]) -> int:
    """The robots that the figures count, though they are silent or have a fault."""
    pairs = zip(status["counted"], status["healthy"], strict=True)
    return sum(counted and not healthy for counted, healthy in pairs)


def _headline(status: dict[str, Any]) -> str:
    headline = str(status["phase"])
    missing = _missing(status)
    if headline in ("forming", "moving") and status["to_go"] > _FAR:
        headline = "under way"
    elif headline == "forming" and missing:
        headline = "incomplete"
    if missing and headline not in ("waiting", "lost"):
        count = sum(status["counted"])
        headline += f", with {count - missing} of {count} robots"
    return f"{headline}, led by the {status['lead']}" if status["lead"] else headline


def _figures(status: dict[str, Any]) -> str:
    error = "Error not known" if _missing(status) else f"Error {status['error']:.2f} m"
    figures = f"{error}, positions ± {status['uncertainty']:.2f} m"
    return f"{figures}, {status['to_go']:.1f} m to go" if status["to_go"] > _FAR else figures


def _block(name: str, html: str) -> str:
    style = "padding:0 .75em .5em; font-size:.8em; overflow-wrap:anywhere"
    return f'<div id="{name}" style="{style}">{html}</div>'


def _warning(text: str) -> str:
    return f'<span style="color:#ffc14d">{escape(text)}</span>'


def _dotted(colour: Any, text: str) -> str:
    dot = '<span style="color:rgb({:.0%},{:.0%},{:.0%})">●</span>&nbsp;'.format(*colour)
    return dot + escape(text)
