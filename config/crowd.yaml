# Thirty noisy, unequal robots form a tight grid and then a tight circle.
agents: 30
shape: grid
spacing: 0.36
duration: 32
schedule:
  - {time: 22, shape: circle}
plant:
  spread: 0.5
  noise: [0.003, 0.02]
