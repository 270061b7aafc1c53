"""The scenario's keys, their values and checks, and the Setup that the roles get."""
