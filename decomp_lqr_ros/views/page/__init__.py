"""The live page, on viser. Only this package imports it."""
