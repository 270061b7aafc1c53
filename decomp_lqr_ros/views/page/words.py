"""The coordinator's news as the panel's blocks of HTML."""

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


def phase(news: dict[str, Any]) -> str:
    """What the fleet is doing, its figures, and any warnings."""
    lines = []
    if news["phase"] != "waiting":
        lines.append(_figures(news))
    if not any(news["detail"].startswith(text) for text in news["troubles"].values()):
        lines.append(news["detail"])
    lines.append(news["gain"])
    warnings = [each for each in news["warnings"] if each not in " ".join(news["commands"])]
    if (more := len(warnings) - _MOST_WARNINGS) > 0:
        warnings[_MOST_WARNINGS:] = [f"And {more} more, in the terminal"]
    body = [escape(line) for line in lines if line] + [_warning(each) for each in warnings]
    marker = "" if "stop" in news["offered"] else _NO_STOP
    return _block("phase", f"<h3>{escape(_headline(news))}</h3>{marker}" + "<br>".join(body))


def silence() -> str:
    """In the place of the phase, while no news come."""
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


def robots(news: dict[str, Any]) -> str:
    """Each robot's trouble, and then the robots that have none."""
    names = news["names"]
    rows = []
    if news["phase"] != "waiting":  # whose detail names them
        rows = [_dotted(RED, text) for text in news["troubles"].values()][:MOST_LISTED]
    well = [k for k, name in enumerate(names) if name not in news["troubles"]]
    if len(names) <= MOST_LISTED:
        colours = robot_colours(len(names))
        dots = (_dotted(colours[k] if news["members"][k] else GREY, names[k]) for k in well)
        rows.append(" ".join(dots))
    else:
        rows.append(f"{len(well)} of {len(names)} robots are well")
    return _block("robots", "<br>".join(rows))


def legend() -> str:
    """What the colours mean, and the keys."""
    return _block("legend", "<br>".join([*(_dotted(*each) for each in _LEGEND), "", HINT]))


def _missing(news: dict[str, Any]) -> int:
    """The robots that the figures count, though they are silent or have a fault."""
    pairs = zip(news["counted"], news["healthy"], strict=True)
    return sum(counted and not healthy for counted, healthy in pairs)


def _headline(news: dict[str, Any]) -> str:
    headline = str(news["phase"])
    missing = _missing(news)
    if headline in ("forming", "moving") and news["to_go"] > _FAR:
        headline = "under way"
    elif headline == "forming" and missing:
        headline = "incomplete"
    if missing and headline not in ("waiting", "lost"):
        count = sum(news["counted"])
        headline += f", with {count - missing} of {count} robots"
    return f"{headline}, led by the {news['lead']}" if news["lead"] else headline


def _figures(news: dict[str, Any]) -> str:
    error = "Error not known" if _missing(news) else f"Error {news['error']:.2f} m"
    figures = f"{error}, positions ± {news['uncertainty']:.2f} m"
    return f"{figures}, {news['to_go']:.1f} m to go" if news["to_go"] > _FAR else figures


def _block(name: str, html: str) -> str:
    style = "padding:0 .75em .5em; font-size:.8em; overflow-wrap:anywhere"
    return f'<div id="{name}" style="{style}">{html}</div>'


def _warning(text: str) -> str:
    return f'<span style="color:#ffc14d">{escape(text)}</span>'


def _dotted(colour: Any, text: str) -> str:
    dot = '<span style="color:rgb({:.0%},{:.0%},{:.0%})">●</span>&nbsp;'.format(*colour)
    return dot + escape(text)
