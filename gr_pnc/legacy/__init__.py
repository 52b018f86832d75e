"""What the recordings of old air formats need beyond today's receivers."""
