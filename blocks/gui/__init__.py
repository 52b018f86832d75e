"""The monitor's blocks, and the Qt views."""
