"""What the ends carry: files, pipes, test loads, UDP datagrams and IP packets."""
