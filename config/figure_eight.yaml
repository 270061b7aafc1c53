# Unequal robots with noisy sensors follow a figure of eight at 0.5 m/s, in a steady wind.
shape: wedge
graph: line
path: figure_eight.csv
duration: 75
plant:
  spread: 0.3
  noise: [0.001, 0.01]
  push: [0.3, 0.1]
