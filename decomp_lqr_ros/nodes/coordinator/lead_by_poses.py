"""Leads the fleet to a goal on ``goal_pose``, or along a path on ``formation/path``."""

from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path

from decomp_lqr_ros.nodes.coordinator.lead import FleetAccess, Lead
from decomp_lqr_ros.nodes.messages.standard import pose_rows
from decomp_lqr_ros.scenario import topics


class LeadByPoses(Lead):
    """Takes goals and paths in any frame that tf links to the world."""

    def __init__(self, fleet: FleetAccess) -> None:
        super().__init__(fleet)
        self.subscribe(PoseStamped, topics.GOAL, self._on_goal)
        self.subscribe(Path, topics.PATH, self._on_path)

    def _on_goal(self, goal: PoseStamped) -> None:
        self.fleet.follow_poses(pose_rows([goal]))

    def _on_path(self, path: Path) -> None:
        self.fleet.follow_poses(pose_rows(path.poses, path.header.frame_id))
