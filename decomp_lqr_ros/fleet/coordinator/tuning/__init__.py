"""The robots' models and the gain. ``gain_manager.py`` is the paper's coordinator."""
