# Six differential drives learn, pass a door in single file, and form again in the next room.
agents: 6
spacing: 0.8
rate: 20
map: maps/two_rooms.yaml
duration: 45
schedule:
  - {time: 9, goal: [6.3, 0, 0]}
control: {max_speed: 0.4}
robots: {command: twist, drive: differential}
