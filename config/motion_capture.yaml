# Four holonomic robots, tracked by motion capture through vrpn_mocap. Not tried on hardware.
agents: [robot_a, robot_b, robot_c, robot_d]
shape: grid
control:
  max_speed: 0.5
  safe_distance: 0.4
robots:
  source: external
  state: pose
  state_topic: "/vrpn_mocap/{agent}/pose"
  command: twist
