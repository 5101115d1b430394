"""Writers, conversion between formats, and putting a file in place whole."""
