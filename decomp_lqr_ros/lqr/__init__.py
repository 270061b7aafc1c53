"""The problem, its decomposition, Riccati solvers, gains, cost and certificates."""
