"""What people look at: the console, the reports, rviz's scene and the live page."""
