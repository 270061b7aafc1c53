# A tour of the shapes, in which the slots are reassigned at each change.
duration: 30
schedule:
  - {time: 9, shape: wedge, goal: [1.5, 0, 0]}
  - {time: 16, shape: grid, goal: [-1, 0, 0.8]}
  - {time: 23, shape: circle, goal: [0, 0, 0]}
