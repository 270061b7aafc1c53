"""What one robot makes of its lidar: which rays to believe, and what they show."""
