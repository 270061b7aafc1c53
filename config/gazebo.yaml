# Four TurtleBot-sized robots with lidars in Gazebo. They learn a gain, form and wait for a goal.
agents: [tb_0, tb_1, tb_2, tb_3]
spacing: 0.8
rate: 20
map: maps/two_rooms.yaml  # the other room is around [6.3, 0]
control:
  max_speed: 0.22
robots:
  source: gazebo
  command: twist_stamped
  drive: differential  # or holonomic, on mecanum wheels
  state: pose  # Gazebo's true poses; or odometry, from the wheels
