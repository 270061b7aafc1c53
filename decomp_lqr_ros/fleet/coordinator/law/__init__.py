"""A control law of the user's own, in the place of K* and its feed-forward."""
