"""A whole table, completed step by step: which steps, in what order, and on which rows."""
