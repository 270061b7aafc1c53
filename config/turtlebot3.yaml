# Six TurtleBot3 Burgers, each in a namespace of its own. Not tried on hardware.
# A stock TurtleBot3 keeps its last command when it loses Wi-Fi, so run this on each robot:
#   decomp-lqr watchdog --ros-args -r __ns:=/tb3_0
agents: [tb3_0, tb3_1, tb3_2, tb3_3, tb3_4, tb3_5]
spacing: 0.8
rate: 20
control:
  max_speed: 0.22
  safe_distance: 0.3
robots:
  source: external
  command: twist_stamped  # twist on Humble
  command_topic: "{agent}/cmd_vel_in"  # the watchdog's input; nothing moves without it
  drive: differential
  # Each robot's odometry starts at zero, so say where it stands: [x, y, heading].
  each:
    tb3_0: {start: [-0.8, -0.5, 0]}
    tb3_1: {start: [0.0, -0.5, 0]}
    tb3_2: {start: [0.8, -0.5, 0]}
    tb3_3: {start: [0.8, 0.5, 0]}
    tb3_4: {start: [0.0, 0.5, 0]}
    tb3_5: {start: [-0.8, 0.5, 0]}
