"""The three roles on rclpy, and the processes that hold them."""
