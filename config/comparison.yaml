# Five noisy, late and unequal differential drives, for comparing control laws. The reference jumps,
# so the law alone moves the robots. Two of them meet a gust.
agents: 5
rate: 20
duration: 35
schedule:
  - {time: 22, goal: [0.6, 0.4, 0.4]}
control: {max_speed: 0.8, reference: step}
robots: {command: twist, drive: differential}
plant:
  spread: 0.4
  latency: 0.12
  noise: [0.005, 0.02]
  faults:
    - {agents: [agent_0, agent_2], kind: gust, time: 29, seconds: 0.8, size: 0.2}
