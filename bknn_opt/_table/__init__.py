"""Checked access to the user's table, with errors that name the rows."""
