"""What users bring: scenarios, shapes, graphs, paths, logs and bags."""
