"""Groups of rows: how they are read or guessed, what is fixed in them, and what they predict."""
