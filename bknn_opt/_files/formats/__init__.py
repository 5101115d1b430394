"""Readers, one family of formats a module, and what is peculiar to each format."""
