"""The readers of each file format, and what is peculiar to each."""
