# The paper's experiment: the reference is a step, so K alone moves the robots.
# The limits are too wide to matter, and the report compares the measured cost with x0ᵀPx0.
agents: 6
rate: 100
duration: 25
control: {reference: step, max_force: 20, max_speed: 10, safe_distance: 0}
learning: {probing: 0.15}
cost: {Q0: 1, R0: 1}
