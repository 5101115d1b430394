"""The writers of each file format, conversion between formats, and checks of the destination."""
