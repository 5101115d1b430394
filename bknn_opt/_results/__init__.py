"""What users get back: thin, labelled views of the engine's records."""
