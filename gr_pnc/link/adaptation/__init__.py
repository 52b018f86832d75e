"""Link adaptation: the choice of the mode, uplink power control, and the size of the frames."""
