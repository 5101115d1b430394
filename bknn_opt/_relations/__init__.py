"""Rules as relations between the columns of a row: what they deduce, bound and contradict."""
