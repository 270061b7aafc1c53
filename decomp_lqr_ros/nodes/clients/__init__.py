"""Nodes that watch or lead a fleet from outside: the live page, a script, and discover."""
