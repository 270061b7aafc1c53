# Four drones under MAVROS, each started with namespace:=<name>/mavros. Not tried on hardware.
agents: [uav0, uav1, uav2, uav3]
dimensions: 3
altitude: 1.5
spacing: 2.0
rate: 20
control:
  max_speed: 1.0
  safe_distance: 1.0
robots:
  source: external
  state_topic: "{agent}/mavros/local_position/odom"
  command: twist_stamped
  command_topic: "{agent}/mavros/setpoint_velocity/cmd_vel"
  command_frame: world
  # Each drone's odometry starts at zero, with x east and y north. Say where it stands: [x, y, z].
  each:
    uav0: {start: [1.5, 1.5, 0]}
    uav1: {start: [-1.5, 1.5, 0]}
    uav2: {start: [-1.5, -1.5, 0]}
    uav3: {start: [1.5, -1.5, 0]}
