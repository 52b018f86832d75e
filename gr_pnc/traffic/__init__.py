"""What the end nodes carry: files, pipes, test loads, UDP datagrams and IP packets."""
