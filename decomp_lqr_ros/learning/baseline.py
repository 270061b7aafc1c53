"""The baseline that the paper compares with: ADP on the whole fleet at once."""

from decomp_lqr_ros.learning.adp import check_memory
from decomp_lqr_ros.learning.policies import AdpPolicies
from decomp_lqr_ros.learning.trajectory import Trajectory
from decomp_lqr_ros.lqr.clusters import Clusters
from decomp_lqr_ros.lqr.couplings import dense
from decomp_lqr_ros.lqr.gain import DenseGain
from decomp_lqr_ros.lqr.matrices import check_shape
from decomp_lqr_ros.lqr.problem import Problem


def conventional_adp(problem: Problem, trajectory: Trajectory) -> DenseGain:
    """Return the gain that Jiang and Jiang's off-policy ADP learns with no decomposition.

    Its unknowns grow as N² and its memory as N⁴. A fleet that would not fit raises
    ``TooLargeError``, which says what it would need.
    """
    N = problem.N
    n = problem.n
    m = problem.m
    samples = len(trajectory.t)
    check_memory(1, N * n, N * m)
    check_shape("The trajectory's x", trajectory.x.shape, (samples, N, n))
    check_shape("The trajectory's u", trajectory.u.shape, (samples, N, m))
    whole = Clusters(dense(problem.G1)[None], dense(problem.G2)[None])
    learner = AdpPolicies([whole], problem.Q0, problem.R0, trajectory.period, samples)
    learner.add(trajectory)
    return DenseGain(learner.policies().stacks[0].reshape(N, m, N, n))
