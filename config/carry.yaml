# Four differential drives carry a load of 1.4 m by 0.7 m, and turn it to pass a door of 1.2 m.
agents: 4
shape: load.csv
rate: 20
arena: [-1.5, 5.5, -2, 2]
obstacles:
  - {points: [[1.95, 0.6], [2.05, 0.6], [2.05, 2], [1.95, 2]]}
  - {points: [[1.95, -0.6], [2.05, -0.6], [2.05, -2], [1.95, -2]]}
duration: 130
schedule:
  - {time: 12, goal: [4, 0, 0]}
control: {max_speed: 0.3, shape_tolerance: 0.05}
robots: {command: twist, drive: differential, state: pose}
