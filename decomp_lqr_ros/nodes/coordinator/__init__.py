"""The coordinator's node, and the topics and services by which people steer it."""
