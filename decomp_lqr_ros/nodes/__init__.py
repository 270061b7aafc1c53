"""The coordinator, the agents and the learners as ROS nodes. Only this package imports ROS.

``main.py`` runs one process, and ``processes/`` decides which a run has. The control itself is in
``fleet/``: a node takes its messages from topics, steps it once a tick, and publishes the result.
"""
