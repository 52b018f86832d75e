"""The lattice blocks, which need no radio and no link."""
