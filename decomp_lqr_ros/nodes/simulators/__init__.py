"""The nodes that run Gazebo and MuJoCo in the place of real robots."""
