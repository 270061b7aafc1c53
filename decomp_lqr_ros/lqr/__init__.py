"""The multi-agent LQR problem, its decomposition, and its gains, for a known model.

The paper is *Decomposability and Parallel Computation of Multi-Agent LQR* by Jing, Bai, George and
Chakrabortty. Matrices keep its letters. N is the number of agents, and each has n states and m
inputs. A *stack* is an array of matrices along its first axes.

Read the core in this order:

1. ``problem``: the cost of equations (2) and (3). ``check_anchored`` is Theorem 5.
2. ``model``: the agents' A and B, equation (1).
3. ``decomposition``: the transformation T. It has Definitions 1 and 2, and Theorem 1.
4. ``orthogonal``: the paper's way to find T. It has Theorems 2 to 4, Corollary 1 and Algorithm 1.
5. ``wellposed``: Theorem 6, which says that every cluster's problem has a solution.
6. ``clusters``: those small problems, equation (17), and their gains κ.
7. ``gain``: the fleet's gain, equation (18).
8. ``solve``: Algorithm 2 with a known model. ``learning.learn`` is Algorithm 2 from data.
9. ``closed_loop`` and ``cost``: a gain's poles, and what it costs.
10. ``stability.robustness``: Theorems 7 to 9, for agents that differ.

These modules serve the core, and can be read when they are met:

- ``plant``, ``matrices``, ``couplings`` and ``limits`` check the user's arguments and their sizes.
- ``archive`` and ``loading`` write and read a gain's file.
- ``numerics`` solves the Riccati and Lyapunov equations.

These go beyond the paper:

- ``stability`` tests a gain exactly, also with sampling and delay.
- ``unequal`` finds the optimum of agents that differ.
- ``neighbours`` designs a gain for which each agent needs only its neighbours' states.
- ``confidence`` bounds how far from optimal a learned gain can be.
"""
