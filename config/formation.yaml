# The default scenario. Copy it and change what you need; docs/scenarios.md has every key.
agents: 12
dimensions: 2
graph: ring
shape: circle
spacing: 1.0
rate: 50
duration: 0  # until Ctrl-C
seed: 0
rviz: auto

plant:
  mass: 1.0
  drag: 1.0
  spread: 0
  noise: [0, 0]

cost:
  anchor: 0.5
  Q0: auto
  R0: auto
  G2: 1

learning:
  method: regression
  data: modal
  learners: 2
  refine: true

control:
  max_force: 5.0
  max_speed: 1.5
  safe_distance: 0.3

robots:
  source: builtin
