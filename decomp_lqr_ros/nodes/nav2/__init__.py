"""Nav2's actions, served by a process of their own. Only this package imports nav2_msgs."""
