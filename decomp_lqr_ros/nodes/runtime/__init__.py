"""What every node process needs: its tick, its subscriptions, and its reports."""
