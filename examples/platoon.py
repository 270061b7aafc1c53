"""Eight vehicles in a platoon: from data to the optimal gain, beside a baseline."""

import networkx as nx
import numpy as np
from matplotlib.figure import Figure

from decomp_lqr_ros import Problem, cost, iterates, learn, poles, response, solve

# A vehicle's errors in position, speed and acceleration. Its engine lags by 0.5 s.
A = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -2]])
B = np.array([0, 0, 2])
problem = Problem.from_graph(nx.path_graph(8), np.diag([1, 1, 0.1]), 1, anchor={0: 1})
baseline = np.kron(problem.G1.toarray(), [[1, 2, 1]])  # feedback on the two neighbours

# Twenty seconds under the baseline, with probing. The learners get these data, and not A or B.
x0 = np.random.default_rng(0).normal(size=(8, 3))
t = np.arange(0, 20, 0.01)
data = response(problem, baseline, A, B, x0, t, probing=1.0)
steps = iterates(problem, data)
learned = learn(problem, data)

best = cost(problem, solve(problem, A, B), A, B)
figure = Figure(figsize=(9, 3.4), constrained_layout=True)
left, right = figure.subplots(1, 2)
left.semilogy([max(cost(problem, gain, A, B) / best - 1, 1e-12) for gain in steps], "o-")
left.set(xlabel="policy iteration", ylabel="cost over the optimum, less 1")
for name, gain in (("baseline", baseline), ("learned", learned)):
    gap = cost(problem, gain, A, B) / best - 1
    slowest = poles(problem, gain, A, B)[0].real
    print(f"{name}: {abs(gap):.2%} above the optimum, with its slowest pole at {slowest:.2f}")
    position_errors = response(problem, gain, A, B, x0, t).x[:, :, 0]
    right.plot(t, np.abs(position_errors).max(1), label=name)
right.set(xlabel="time (s)", ylabel="largest error in position (m)")
right.legend()
figure.savefig("platoon.png")
