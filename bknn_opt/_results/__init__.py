"""What users get back: arrays turned into labelled tables and sentences."""
