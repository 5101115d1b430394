"""From a DataFrame and the user's options to one `Problem` a class."""
