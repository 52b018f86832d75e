"""Medium access control: what the relay knows of each end node, and what it decides."""
