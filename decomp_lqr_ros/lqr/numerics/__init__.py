"""Solvers for stacks of Riccati and Lyapunov equations, and the iterations that they use."""
