"""What `pnc bench` times, and what `pnc doctor` checks."""
