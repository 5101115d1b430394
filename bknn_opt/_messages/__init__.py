"""Records in words: summaries, warnings, verdicts and remedies."""
