"""Where each robot is: its sources, a Kalman filter, and the tests on its innovations."""
