# Three robots double their mass under way. The fleet detects that, probes again and updates its gain.
# Mass shows only when a robot speeds up or turns, so the fleet follows a path.
path: figure_eight.csv
duration: 75
plant:
  noise: [0.001, 0.01]
  changes:
    - {time: 20, agents: [agent_0, agent_4, agent_8], mass: 2}
