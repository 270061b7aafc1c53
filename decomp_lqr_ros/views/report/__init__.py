"""``report.html``: what a run achieved, its replay, and how its gain was learned."""

from decomp_lqr_ros.views.report.page import write_report

__all__ = ["write_report"]
