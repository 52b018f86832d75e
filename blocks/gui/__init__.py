"""The blocks that connect a node to its monitor, and the Qt widgets of the two windows."""
