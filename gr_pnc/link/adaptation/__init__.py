"""How the link adapts to the air: its mode, the level of the ends, and the size of its frames."""
