# Two rooms, 10 m × 5 m in all, with a 1 m door, two pillars and a cupboard.
image: two_rooms.png
resolution: 0.05
origin: [-2.2, -2.7, 0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
