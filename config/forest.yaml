# Seven robots cross a forest as a hexagon. Those whose slots meet a pillar step round it.
agents: 7
shape: hexagon.csv
rate: 20
arena: [-2.5, 18.5, -3.6, 3.6]
duration: 40
schedule:
  - {time: 9, goal: [16, 0, 0]}
control: {max_speed: 0.8}
robots: {command: twist}
obstacles:
  - {centre: [3.2, -2.3], radius: 0.15}
  - {centre: [3.3, 3.3], radius: 0.25}
  - {centre: [3.4, -0.8], radius: 0.2}
  - {centre: [4.4, 1.3], radius: 0.15}
  - {centre: [4.9, -1.2], radius: 0.25}
  - {centre: [5.2, 2.6], radius: 0.25}
  - {centre: [5.5, -3], radius: 0.3}
  - {centre: [6.9, 0], radius: 0.15}
  - {centre: [7, -3], radius: 0.3}
  - {centre: [7.3, 3.1], radius: 0.2}
  - {centre: [8, 1.3], radius: 0.15}
  - {centre: [8.2, -1.4], radius: 0.15}
  - {centre: [9.2, 2.9], radius: 0.15}
  - {centre: [9.6, -1.8], radius: 0.15}
  - {centre: [9.9, -0.2], radius: 0.25}
  - {centre: [10.2, -3.3], radius: 0.15}
  - {centre: [11.2, 2], radius: 0.25}
  - {centre: [11.2, -1.2], radius: 0.15}
  - {centre: [11.9, -2.9], radius: 0.3}
  - {centre: [12.7, -0.8], radius: 0.3}
  - {centre: [13.1, 1.5], radius: 0.3}
  - {centre: [13.2, 3], radius: 0.15}
