# Four robots in Gazebo travel 30 m with no map, on wheel odometry and lidars alone.
# The boxes are on no map, so only the lidars show them.
agents: [tb_0, tb_1, tb_2, tb_3]
spacing: 0.8
rate: 20
duration: 230
schedule:
  - {time: 14, goal: [8, 0, 1.57]}
  - {time: 68, goal: [8, 7, 3.14]}
  - {time: 118, goal: [0, 7, -1.57]}
  - {time: 172, goal: [0, 0, 0]}
control: {max_speed: 0.22}
robots: {source: gazebo, command: twist_stamped, drive: differential, state: odometry}
plant:
  obstacles:
    - {points: [[2.7, -0.2], [3.3, -0.2], [3.3, 0.4], [2.7, 0.4]]}
    - {points: [[5.5, -1.1], [5.9, -0.7], [5.5, -0.3], [5.1, -0.7]]}
    - {points: [[7.9, 3.2], [8.6, 3.2], [8.6, 3.7], [7.9, 3.7]]}
    - {points: [[3.6, 6.5], [4.2, 6.5], [4.2, 7.1], [3.6, 7.1]]}
    - {centre: [0.4, 3.5], radius: 0.03}
    - {centre: [-0.1, 3.3], radius: 0.03}
