"""From a table and a `Step` to one `Problem` a class."""
