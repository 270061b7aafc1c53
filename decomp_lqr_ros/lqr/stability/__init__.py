"""Whether a gain stabilises a given fleet: Theorems 7 to 9, and the exact tests."""
