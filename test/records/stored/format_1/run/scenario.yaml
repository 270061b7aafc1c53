agents: 3
dimensions: 2
graph: ring
shape: circle
spacing: 1.0
path: null
schedule: []
rate: 10.0
duration: 4.0
seed: 0
out: null
gain: null
report: false
rviz: auto
host: all
hosts: {}
namespace: null
use_sim_time: false
plant:
  mass: 1.0
  drag: 1.0
  spread: 0.0
  noise: [0.0, 0.0]
  push: [0.0, 0.0]
  friction: 0.02
  reversed: []
  changes: []
  loss: 0.0
  delay: 0.0
cost: {anchor: 0.5, Q0: 1.0, R0: 1.0, G2: 1.0}
learning: {method: regression, data: modal, decomposition: congruence, learners: 2,
  refine: true, probing: 0.7, timeout: 20.0}
control: {max_force: 5.0, max_speed: 1.5, safe_distance: 0.3, hops: null}
robots:
  source: builtin
  state: odometry
  command: wrench
  drive: holonomic
  twist_frame: body
  look_ahead: 0.03
  max_turn_rate: 2.84
  smoothing: 0.0
  state_topic: null
  command_topic: null
  each: {}
  per_process: null
