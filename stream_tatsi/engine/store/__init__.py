"""The window of cells: its days, and the days that a leap in time has put aside."""
