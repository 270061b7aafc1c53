"""What one robot makes of its lidar: which rays are valid, and what they show.

``lidar.py`` passes each scan through the other files. ``rays.py`` and ``own_body.py`` remove false
rays, and ``mount_check.py`` tests the lidar's mount. Then ``near_field.py`` gives the points to
keep clear of, ``free_space.py`` how far the robot may go, and ``occupancy.py`` the obstacles for
the planner. Points are complex numbers x + iy, in m.
"""
