"""One class for each kind of robot, and the calibration that they share."""
