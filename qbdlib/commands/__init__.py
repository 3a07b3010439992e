"""One module for each command; `add_arguments` declares its arguments and `run` carries it out."""
