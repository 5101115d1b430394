"""Whether balance can be reached, at which k, and if not, why not."""
