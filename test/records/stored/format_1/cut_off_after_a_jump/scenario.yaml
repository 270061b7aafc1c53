agents: 3
quorum: all
dimensions: 2
graph: ring
shape: circle
spacing: 1.0
path: null
schedule: []
leader: null
frame: map
arena: null
obstacles: []
map: /map
altitude: null
rate: 10.0
duration: 0.0
seed: 0
out: null
name: null
gain: null
max_megabytes: 500.0
report: true
rviz: auto
gui: auto
view: auto
host: all
hosts: {}
namespace: null
use_sim_time: false
plant:
  mass: 1.0
  drag: 1.0
  spread: 0.0
  noise: [0.001, 0.0]
  push: [0.0, 0.0]
  friction: 0.02
  reversed: []
  changes: []
  faults:
  - agents: [agent_1]
    kind: jump
    time: 12.0
    size: -0.9
  latency: null
  state_rate: null
  localiser: merged
  wander: [0.0, 2.0]
  corrections: 0.0
  stated: 0.0
  drift: 0.0
  miscount: [0.0, 0.0, 0.0]
  lidar: null
  obstacles: []
  walkers: []
  lag: 0.1
  acceleration: [2.5, 3.2]
  dead_band: [0.02, 0.1]
  bandwidth: [3.0, 5.0]
  scale: 1.0
  track: 0.0
  leader: []
  loss: 0.0
  delay: 0.0
  jitter: 0.0
  stalls: [0.0, 0.0]
cost: {anchor: 0.5, Q0: auto, R0: auto, G2: 1.0}
learning: {method: regression, data: modal, decomposition: congruence, learners: 2,
  refine: true, probing: 0.7, timeout: 20.0}
control: {max_force: 5.0, max_speed: 0.22, safe_distance: 0.3, reference: smooth,
  hops: null}
robots:
  source: external
  state: pose
  command: twist
  drive: differential
  twist_frame: body
  command_frame: body
  look_ahead: null
  reverse: true
  max_turn_rate: 2.84
  smoothing: 0.0
  state_topic: null
  command_topic: null
  scan: auto
  each:
    agent_0:
      start: [1.0, 0.0, 1.0]
    agent_1:
      start: [-0.5, 0.9, 2.0]
    agent_2:
      start: [-0.5, -0.9, -1.0]
  per_process: null
