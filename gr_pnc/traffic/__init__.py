"""Where an end's bytes come from and go to: files, pipes, UDP and TUN."""
