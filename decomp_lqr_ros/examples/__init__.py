"""Control laws to start from, as in ``controller:=decomp_lqr_ros.examples:consensus``."""

from decomp_lqr_ros.examples.by_consensus import consensus
from decomp_lqr_ros.examples.by_following import leader_follower
from decomp_lqr_ros.examples.by_pd import pd
from decomp_lqr_ros.examples.by_prediction import MPC

__all__ = ["MPC", "consensus", "leader_follower", "pd"]
