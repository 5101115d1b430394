"""The language of rules and conditions: parsed, checked against a table, and evaluated."""
